"""The mcgw command. A subcommand's module is loaded only when it is used."""

import importlib
import os
import sys

import click

from mcgw.model.errors import BadFileError, CallError, McgwError

#: Each command, by section of the help. `name` is `command` in the module mcgw.cli.<name>.
COMMANDS = {
    "Try it": {"demo": "Run three federated systems on this machine."},
    "Set up a system": {
        "init": "Write a working system: certificates, keys and configuration.",
        "certs": "Issue, inspect and revoke certificates.",
        "partner": "Exchange details with a partner, or suspend one.",
        "keys": "Create the gateway's keys, or rotate its pseudonym key.",
    },
    "Run": {
        "up": "Run a system's LMS and gateway together.",
        "serve": "Run the gateway.",
        "lms": "Run the location management server.",
        "simulate": "Run radios that follow tracks.",
        "console": "Serve the operator's web page.",
    },
    "Use the flows": {
        "locate": "Ask where users are now.",
        "watch": "Follow users as they move.",
        "cancel": "Cancel a subscription.",
        "configure": "Change for a while how a user's radios report.",
        "history": "Fetch a user's past positions.",
        "restrict": "Withhold your own location, or share it again.",
    },
    "Operate": {
        "check": "Check a gateway's configuration, certificates and rules.",
        "explain": "Say how the gateway would decide a call.",
        "reload": "Make a running gateway read its configuration again.",
        "status": "Show a running gateway's links.",
        "audit": "Verify and search the audit log.",
        "ids": "Print an ID table as the gateway reads it.",
        "store": "Move an LMS's store to PostgreSQL.",
    },
    "Interoperate": {
        "convert": "Convert between location XML and JSON.",
        "conformance": "Test a server or a client against the contract.",
        "protos": "Write the .proto files and a descriptor set.",
    },
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for section in COMMANDS.values() for name in section]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"mcgw.cli.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, section in COMMANDS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{name:12}", text) for name, text in section.items()])


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="mcgw", message="mcgw %(version)s")
def mcgw() -> None:
    """Share locations between mission critical systems, on the owner's terms.

    Exit status: 0 done, 1 refused or failed, 2 bad usage or a bad file.
    """


def _fail(text: str, status: int) -> None:
    for line in text.splitlines():
        click.echo(f"mcgw: {line}", err=True)
    sys.exit(status)


def main() -> None:
    # gRPC's own chatter is unstructured; whoever wants it sets the variable.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # mcgw only ever starts fresh interpreters, and gRPC's fork handlers can hang.
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    try:
        mcgw(prog_name="mcgw")
    except BadFileError as error:
        _fail(str(error), 2)
    except CallError as error:
        _fail(f"{error.message} ({error.reason})", 2 if error.code == "INVALID_ARGUMENT" else 1)
    except McgwError as error:
        _fail(str(error), 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except Exception as error:
        if os.environ.get("MCGW_DEBUG"):
            raise
        _fail(f"internal error ({type(error).__name__}): set MCGW_DEBUG=1 to see where", 1)
