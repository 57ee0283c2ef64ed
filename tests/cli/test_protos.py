import json
import subprocess
import sys

import pytest
from click.testing import CliRunner
from google.protobuf import descriptor_pb2, descriptor_pool

from mcgw.cli.protos import command
from mcgw.model.errors import BadFileError
from tests.support.tools import ROOT


def run(*arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def protos_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*.proto")}


def descriptors(path):
    files = descriptor_pb2.FileDescriptorSet.FromString(path.read_bytes()).file
    return {file.name: file for file in files}


def test_writes_the_sources_unchanged_and_lists_them(tmp_path):
    out = tmp_path / "new folder" / "protos"
    listed = run(out).stdout.splitlines()
    assert protos_in(out) == protos_in(ROOT / "protos") != {}
    assert sorted(listed) == sorted(str(path) for path in out.rglob("*") if path.is_file())


def test_json_names_each_file(tmp_path):
    result = json.loads(run(tmp_path, "--json").stdout)
    assert result["descriptor_set"] == str(tmp_path / "mcgw.binpb")
    assert result["protos"] == sorted(map(str, tmp_path.rglob("*.proto")))


def test_the_descriptor_set_stands_alone_and_has_comments(tmp_path):
    run(tmp_path)
    files = descriptors(tmp_path / "mcgw.binpb")
    pool = descriptor_pool.DescriptorPool()
    for file in files.values():
        pool.Add(file)  # fails unless its imports came before it
    assert pool.FindMethodByName("mcgw.v1.LocationService.Subscribe").server_streaming
    assert "reason" in pool.FindMessageTypeByName("google.rpc.ErrorInfo").fields_by_name
    places = files["mcgw/v1/location.proto"].source_code_info.location
    assert any("Degrees north" in place.leading_comments for place in places)


def test_plain_protoc_compiles_the_sources_to_the_same_descriptors(tmp_path):
    run(tmp_path)
    names = sorted(protos_in(tmp_path))
    options = ["-I.", "--include_source_info", "--descriptor_set_out=again"]
    protoc = [sys.executable, "-m", "grpc_tools.protoc"]
    subprocess.run([*protoc, *options, *names], cwd=tmp_path, check=True)
    written = descriptors(tmp_path / "mcgw.binpb")
    assert descriptors(tmp_path / "again") == {name: written[name] for name in names}


def test_every_file_has_the_options_that_other_languages_need(tmp_path):
    run(tmp_path)
    files = descriptors(tmp_path / "mcgw.binpb")
    for name in protos_in(tmp_path):
        options, stem = files[name].options, name.removeprefix("mcgw/v1/").removesuffix(".proto")
        assert options.go_package == "mcgw.example/gen/mcgw/v1;mcgwv1"
        assert (options.java_package, options.java_multiple_files) == ("org.mcgw.v1", True)
        assert options.java_outer_classname == stem.title().replace("_", "") + "Proto"
        assert all(
            each.startswith(("mcgw/v1/", "google/protobuf/")) for each in files[name].dependency
        )


def test_replaces_its_own_files_and_no_others(tmp_path):
    run(tmp_path)
    ours, theirs = tmp_path / "mcgw/v1/location.proto", tmp_path / "mcgw/v1/theirs.proto"
    original = ours.read_bytes()
    ours.write_text("old")
    theirs.write_text("theirs")
    run(tmp_path)
    assert (ours.read_bytes(), theirs.read_text()) == (original, "theirs")


def test_a_file_in_the_way_is_named_and_kept(tmp_path):
    taken = tmp_path / "taken"
    taken.write_text("precious")
    with pytest.raises(BadFileError, match=r"taken.*Not a directory"):
        run(taken)
    assert taken.read_text() == "precious"
