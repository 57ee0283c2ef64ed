"""Server reflection, v1 and v1alpha, with the protos' comments and only a listener's services."""

from collections.abc import AsyncIterator, Iterable
from functools import cache
from importlib import resources
from typing import Any, TypeAlias

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.descriptor import FileDescriptor
from google.rpc import error_details_pb2, status_pb2
from grpc_reflection.v1alpha import reflection_pb2

#: The stubs know two unrelated classes of this name, one for each protobuf runtime.
Service: TypeAlias = Any

V1ALPHA: Service = reflection_pb2.DESCRIPTOR.services_by_name["ServerReflection"]


@cache
def commented_files() -> dict[str, descriptor_pb2.FileDescriptorProto]:
    data = resources.files("mcgw.v1").joinpath("descriptors.binpb").read_bytes()
    return {file.name: file for file in descriptor_pb2.FileDescriptorSet.FromString(data).file}


@cache
def version_1() -> Service:
    """Python ships v1alpha alone. v1 is the same messages under another package name."""
    file = descriptor_pb2.FileDescriptorProto.FromString(reflection_pb2.DESCRIPTOR.serialized_pb)
    file.name, file.package = "grpc/reflection/v1/reflection.proto", "grpc.reflection.v1"
    file.ClearField("options")
    for message in file.message_type:
        for field in message.field:
            if field.type_name:
                field.type_name = field.type_name.replace("v1alpha", "v1")
    for method in file.service[0].method:
        method.input_type = method.input_type.replace("v1alpha", "v1")
        method.output_type = method.output_type.replace("v1alpha", "v1")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    service: Service = pool.FindServiceByName("grpc.reflection.v1.ServerReflection")
    return service


def with_imports(file: FileDescriptor) -> dict[str, FileDescriptor]:
    files = {file.name: file}
    for imported in file.dependencies:
        files |= with_imports(imported)
    return files


class Reflection:
    def __init__(self, services: Iterable[Service]) -> None:
        self._services = sorted([*services, V1ALPHA, version_1()], key=lambda s: s.full_name)
        self._files = with_imports(error_details_pb2.DESCRIPTOR) | with_imports(
            status_pb2.DESCRIPTOR
        )
        for service in self._services:
            self._files |= with_imports(service.file)

    async def ServerReflectionInfo(
        self, requests: AsyncIterator[reflection_pb2.ServerReflectionRequest], call: object
    ) -> AsyncIterator[reflection_pb2.ServerReflectionResponse]:
        async for request in requests:
            yield self._answer(request)

    def _answer(
        self, request: reflection_pb2.ServerReflectionRequest
    ) -> reflection_pb2.ServerReflectionResponse:
        response = reflection_pb2.ServerReflectionResponse(original_request=request)
        if request.HasField("list_services"):
            for service in self._services:
                response.list_services_response.service.add(name=service.full_name)
        elif file := self._files.get(request.file_by_filename) or self._file_of(
            request.file_containing_symbol
        ):
            for name, each in with_imports(file).items():
                commented = commented_files().get(name)
                data = commented.SerializeToString() if commented else each.serialized_pb
                response.file_descriptor_response.file_descriptor_proto.append(data)
        elif self._file_of(request.all_extension_numbers_of_type):
            response.all_extension_numbers_response.base_type_name = (
                request.all_extension_numbers_of_type
            )
        else:
            response.error_response.error_code = grpc.StatusCode.NOT_FOUND.value[0]
            response.error_response.error_message = "not found"
        return response

    def _file_of(self, symbol: str) -> FileDescriptor | None:
        for file in self._files.values():
            if symbol.startswith(f"{file.package}."):
                top = symbol.removeprefix(f"{file.package}.").partition(".")[0]
                tables = (file.message_types_by_name, file.enum_types_by_name)
                if top in file.services_by_name or any(top in table for table in tables):
                    return file
        return None
