"""mcgw protos: the contract, for stub generators and for tools such as grpcurl."""

from pathlib import Path

import click
from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.descriptor import FileDescriptor
from google.rpc import error_details_pb2, status_pb2

from mcgw import v1
from mcgw.cli.common import PATH, json_option, print_json
from mcgw.model.errors import BadFileError, McgwError
from mcgw.transport.reflection import commented_files

DESCRIPTOR_SET = "mcgw.binpb"


def sources() -> dict[str, bytes]:
    """Each .proto file, by the path that imports it.

    A wheel has them beside the stubs; an editable install has them in the checkout's protos/.
    """
    site = Path(v1.__file__).resolve().parents[2]
    names = sorted(commented_files())
    for root in (site, site.parent / "protos"):
        if all((root / name).is_file() for name in names):
            return {name: (root / name).read_bytes() for name in names}
    raise McgwError("this installation lacks its .proto files: install mcgw again")


def descriptor_set() -> descriptor_pb2.FileDescriptorSet:
    """The contract with its comments, and the types of error details; imports come first."""
    files: dict[str, descriptor_pb2.FileDescriptorProto] = {}

    def add(file: FileDescriptor) -> None:
        for imported in file.dependencies:
            add(imported)
        bare = descriptor_pb2.FileDescriptorProto.FromString(file.serialized_pb)
        files.setdefault(file.name, commented_files().get(file.name, bare))

    for name in commented_files():
        add(descriptor_pool.Default().FindFileByName(name))
    add(status_pb2.DESCRIPTOR)
    add(error_details_pb2.DESCRIPTOR)
    return descriptor_pb2.FileDescriptorSet(file=files.values())


@click.command("protos")
@click.argument("directory", type=PATH, metavar="DIR")
@json_option
def command(directory: Path, as_json: bool) -> None:
    """Write the .proto files and a descriptor set into DIR.

    DIR is then the import path for protoc or buf, and DIR/mcgw.binpb suits `grpcurl -protoset`.
    Files of the same names are replaced; others are left alone.
    """
    protos = {directory / name: text for name, text in sources().items()}
    files = protos | {directory / DESCRIPTOR_SET: descriptor_set().SerializeToString()}
    try:
        for path, data in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
    except OSError as error:
        raise BadFileError(f"{error.filename or directory}: {error.strerror}") from None
    if as_json:
        print_json(
            {"protos": list(map(str, protos)), "descriptor_set": str(directory / DESCRIPTOR_SET)}
        )
    else:
        for path in files:
            click.echo(click.format_filename(path))
