"""Generate Go, Java and TypeScript stubs, and build the examples against them.

Each language becomes a project of its own in OUT/LANGUAGE, which can be moved elsewhere: the
example from tools/examples, the output of `mcgw protos`, and the stubs. The plugins run locally
and come from each language's registry, at the versions in go.mod, pom.xml and package-lock.json.
"""

import argparse
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "tools" / "examples"
PROTOC = (sys.executable, "-m", "grpc_tools.protoc")


def run(project: Path, *command: str) -> None:
    subprocess.run(command, cwd=project, check=True, stdin=subprocess.DEVNULL)


def protoc(project: Path, *options: str) -> None:
    protos = sorted(path.relative_to(project) for path in (project / "protos").rglob("*.proto"))
    run(project, *PROTOC, "-Iprotos", *options, *map(str, protos))


def go(project: Path) -> None:
    run(project, "go", "build", "-o", f"bin{os.sep}", "tool")
    protoc(
        project,
        "--plugin=bin/protoc-gen-go",
        "--plugin=bin/protoc-gen-go-grpc",
        "--go_out=module=mcgw.example:.",
        "--go-grpc_out=module=mcgw.example:.",
    )
    run(project, "go", "build", "-o", f"bin{os.sep}", "./...")


def java(project: Path) -> None:
    run(project, "mvn", "--batch-mode", "--quiet", "-Dstyle.color=never", "compile")


def typescript(project: Path) -> None:
    run(project, "npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error")
    (project / "gen").mkdir(exist_ok=True)
    es = ("--plugin=node_modules/.bin/protoc-gen-es", "--es_out=target=ts,import_extension=js:gen")
    protoc(project, *es)
    # gRPC for Go and Java brings the types of error details along. Connect does not.
    details = ("--descriptor_set_in=protos/mcgw.binpb", "google/rpc/error_details.proto")
    run(project, *PROTOC, *es, *details)
    run(project, "npm", "run", "--silent", "build")


@dataclass(frozen=True)
class Language:
    programs: tuple[str, ...]
    build: Callable[[Path], None]
    stubs: str


LANGUAGES = {
    "go": Language(("go",), go, "gen"),
    "java": Language(("java", "mvn"), java, "target/generated-sources/protobuf"),
    "typescript": Language(("node", "npm"), typescript, "gen"),
}


def generate(language: Language, example: Path, project: Path) -> None:
    for generated in ("protos/mcgw", language.stubs):
        shutil.rmtree(project / generated, ignore_errors=True)
    shutil.copytree(example, project, dirs_exist_ok=True)
    command = [sys.executable, "-m", "mcgw", "protos", str(project / "protos")]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    language.build(project)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choices = ", ".join(LANGUAGES)
    parser.add_argument("names", nargs="*", metavar="LANGUAGE", help=f"{choices}; by default all")
    parser.add_argument(
        "--out", type=Path, default=ROOT / "build" / "stubs", help="by default build/stubs"
    )
    arguments = parser.parse_args()
    names = arguments.names or list(LANGUAGES)
    for name in names:
        if name not in LANGUAGES:
            parser.error(f"{name!r} is not one of {choices}")
        for program in LANGUAGES[name].programs:
            if not shutil.which(program):
                sys.exit(f"{name} needs {program} on PATH: install it, or name other languages")
    for name in names:
        print(f"{name}: generating and building", file=sys.stderr)
        project = arguments.out.resolve() / name
        try:
            generate(LANGUAGES[name], EXAMPLES / name, project)
        except subprocess.CalledProcessError as error:
            sys.exit(f"{name}: `{' '.join(error.cmd)}` failed with status {error.returncode}")
        except OSError as error:
            sys.exit(f"{name}: {error}")
        print(project / LANGUAGES[name].stubs)


if __name__ == "__main__":
    main()
