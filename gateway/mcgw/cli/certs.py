"""mcgw certs: a system's own small CA, and requests to somebody else's."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import click
from cryptography.hazmat.primitives.serialization import Encoding

from mcgw.cli.common import PATH, Parsed, json_option, print_json
from mcgw.cli.provision.authority import CA_LIFETIME, LIFETIME, AuthorityFolder
from mcgw.cli.provision.files import locked, refuse_existing, write_file
from mcgw.cli.provision.inspection import (
    describe_file,
    key_kind,
    names_in,
    print_facts,
    read_request,
)
from mcgw.model.errors import BadFileError, printable
from mcgw.model.settings import parse_duration, parse_name
from mcgw.pki.issuing import Profile, key_pem, name_san, new_key
from mcgw.pki.peers import ROLE_URI, ROLES, Role
from mcgw.pki.tls import subject_of, to_pem

_RELOAD = "Running processes take this up on SIGHUP."
_TELL_PARTNERS = f"{_RELOAD} Partners learn of it from a new `mcgw partner export`."


def _parse_lifetime(text: str) -> timedelta:
    if not 1 <= (seconds := parse_duration(text)) <= 36_500 * 86_400:
        raise ValueError("must be between 1s and 36500d")
    return timedelta(seconds=seconds)


def _parse_serial(text: str) -> int:
    digits = text.lower().replace(":", "").removeprefix("0x")
    if not re.fullmatch("[0-9a-f]{1,40}", digits) or not 0 < int(digits, 16) < 2**159:
        raise ValueError("is not a serial number in hexadecimal, as `mcgw certs inspect` shows it")
    return int(digits, 16)


def _parse_stem(text: str) -> str:
    if not re.fullmatch(r"\w[\w.@+-]{0,199}", text) or re.fullmatch("ca(-.*)?", text, re.I):
        raise ValueError("must be a plain file name, and not the CA's; the folder is --dir")
    return text


def _lifetime_option(default: timedelta, what: str) -> Callable[[Any], Any]:
    kind = Parsed("duration", _parse_lifetime)
    text = f"How long the {what} is valid."
    return click.option(
        "--lifetime", type=kind, default=f"{default.days}d", show_default=True, help=text
    )


_folder_option = click.option(
    "--dir",
    "folder",
    type=Parsed("dir", lambda text: AuthorityFolder(Path(text))),
    default="certs",
    show_default=True,
    help="The folder of the CA and the certificates.",
)
_force_option = click.option("--force", is_flag=True, help="Replace files that exist.")
_out_option = click.option(
    "--out",
    type=Parsed("stem", _parse_stem),
    help="The files' name without its ending. By default the role, or a client's first user.",
)
_role_argument = click.argument("role", type=click.Choice(ROLES))
_names_argument = click.argument("names", nargs=-1, type=Parsed("name", name_san))


def _profile(role: Role, names: Iterable[str]) -> Profile:
    try:
        return Profile.of(role, names)
    except ValueError as error:
        raise click.UsageError(str(error)) from None


def _stem(role: Role, profile: Profile) -> str:
    if role != "client":
        return role
    user = re.sub(r"[^\w.-]", "_", profile.name.partition(":")[2].rpartition("@")[0])
    return f"client-{user[:100]}"


def _show(paths: Sequence[Path], as_json: bool, note: str = "") -> None:
    entries = [entry for path in paths for entry in describe_file(path)]
    if as_json:
        print_json(entries)
    else:
        for entry in entries:
            print_facts(f"{entry.pop('file')} ({entry.pop('kind')})", entry)
    if note:
        click.echo(note, err=True)


@click.group()
def command() -> None:
    """Issue, inspect and revoke certificates.

    Keys are P-256, and readable by their owner alone.
    """


@command.command()
@click.argument("system", type=Parsed("name", parse_name))
@_lifetime_option(CA_LIFETIME, "CA")
@_folder_option
@_force_option
@json_option
def ca(
    system: str, lifetime: timedelta, folder: AuthorityFolder, force: bool, as_json: bool
) -> None:
    """Create the CA of SYSTEM: ca.crt, ca.key and an empty ca.crl."""
    if not force:
        cure = "use `mcgw certs rotate-ca`, or give --force to lose the old CA"
        refuse_existing(folder.ca, folder.key, folder.crl, cure=cure)
    folder.create(system, lifetime)
    _show([folder.ca], as_json)


@command.command()
@_role_argument
@_names_argument
@_out_option
@_lifetime_option(LIFETIME, "certificate")
@_folder_option
@_force_option
@json_option
def issue(
    role: Role,
    names: Sequence[str],
    out: str | None,
    lifetime: timedelta,
    folder: AuthorityFolder,
    force: bool,
    as_json: bool,
) -> None:
    """Issue a certificate and its key.

    NAMES are the IDs of a client's users, or the host names and IP addresses of an lms or a
    gateway. A server or an operator needs none.

    \b
      mcgw certs issue gateway gateway.fire.example
      mcgw certs issue client sip:u1001@fire.internal
    """
    profile = _profile(role, names)
    stem = out or _stem(role, profile)
    if not force:
        refuse_existing(*folder.files(stem), cure="choose another --out, or give --force")
    _show([folder.issue(stem, profile, lifetime)], as_json, f"Its key is {folder.files(stem)[1]}.")


@command.command()
@click.argument("files", nargs=-1, type=PATH)
@_lifetime_option(LIFETIME, "certificate")
@_folder_option
@json_option
def renew(
    files: Sequence[Path], lifetime: timedelta, folder: AuthorityFolder, as_json: bool
) -> None:
    """Replace certificates by new ones for the same keys and names.

    Without FILES, every certificate in the folder that its CA issued and has not revoked.
    """
    files = files or folder.issued()
    folder.renew(files, lifetime)
    _show(files, as_json, _RELOAD if files else f"{folder.path} holds nothing to renew.")


@command.command()
@click.argument("files", nargs=-1, required=True, type=PATH)
@json_option
def inspect(files: Sequence[Path], as_json: bool) -> None:
    """Show what certificates, CRLs and signing requests say."""
    _show(files, as_json)


@command.command()
@_role_argument
@_names_argument
@_out_option
@_folder_option
@_force_option
@json_option
def csr(
    role: Role,
    names: Sequence[str],
    out: str | None,
    folder: AuthorityFolder,
    force: bool,
    as_json: bool,
) -> None:
    """Make a key and a signing request, for a CA that is elsewhere.

    ROLE and NAMES are as for `issue`.
    """
    profile, key = _profile(role, names), new_key()
    key_path = folder.files(out or _stem(role, profile))[1]
    request_path = key_path.with_suffix(".csr")
    if not force:
        refuse_existing(key_path, request_path, cure="choose another --out, or give --force")
    write_file(key_path, key_pem(key), private=True)
    write_file(request_path, profile.request(key).public_bytes(Encoding.PEM))
    _show([request_path], as_json, f"Send the request to the CA. Keep {key_path} here.")


@command.command()
@click.argument("file", type=PATH)
@_role_argument
@_names_argument
@_out_option
@_lifetime_option(LIFETIME, "certificate")
@_folder_option
@_force_option
@json_option
def sign(
    file: Path,
    role: Role,
    names: Sequence[str],
    out: str | None,
    lifetime: timedelta,
    folder: AuthorityFolder,
    force: bool,
    as_json: bool,
) -> None:
    """Issue a certificate for the key in a signing request.

    It gets the ROLE that you give, whatever the request asks for, and NAMES, or without them the
    request's names.
    """
    request = read_request(file)
    kind = key_kind(request)
    if kind not in ("P-256", "P-384") and not (kind.startswith("RSA-") and int(kind[4:]) >= 2048):
        raise BadFileError(f"{file}: gRPC's TLS cannot use this {kind} key: ask for a P-256 one")
    profile = _profile(role, names or _requested_names(file, names_in(request)))
    path = folder.files(out or _stem(role, profile))[0]
    if not force:
        refuse_existing(path, cure="choose another --out, or give --force")
    write_file(path, to_pem(folder.sign(profile, request.public_key(), lifetime)))
    _show([path], as_json)


def _requested_names(file: Path, sans: Iterable[str]) -> Iterable[str]:
    for san in sans:
        if not san.startswith(f"uri:{ROLE_URI}"):
            try:
                yield name_san(san.partition(":")[2])
            except ValueError as error:
                text = f"{file}: {printable(san)} {error}: give the names yourself"
                raise BadFileError(text) from None


@command.command()
@click.argument("files", nargs=-1, type=PATH)
@click.option(
    "--serial",
    "serials",
    multiple=True,
    type=Parsed("hex", _parse_serial),
    help="The serial number of a certificate whose file is not at hand.",
)
@_lifetime_option(LIFETIME, "CRL")
@_folder_option
@json_option
def revoke(
    files: Sequence[Path],
    serials: Sequence[int],
    lifetime: timedelta,
    folder: AuthorityFolder,
    as_json: bool,
) -> None:
    """Add certificates to ca.crl."""
    if not files and not serials:
        raise click.UsageError("name a certificate's file, or give --serial")
    folder.trusted()
    with locked(folder.path):
        folder.revoke(files, serials, lifetime)
    _show([folder.crl], as_json, _TELL_PARTNERS)


@command.command()
@_lifetime_option(LIFETIME, "CRL")
@_folder_option
@json_option
def crl(lifetime: timedelta, folder: AuthorityFolder, as_json: bool) -> None:
    """Write ca.crl, or renew it with all that it lists."""
    folder.trusted()
    with locked(folder.path):
        folder.revoke([], [], lifetime)
    _show([folder.crl], as_json, _TELL_PARTNERS)


@command.command()
@_lifetime_option(CA_LIFETIME, "CA")
@_folder_option
@json_option
def rotate_ca(lifetime: timedelta, folder: AuthorityFolder, as_json: bool) -> None:
    """Issue from a new CA, and go on trusting the old one."""
    folder.trusted()
    with locked(folder.path):
        folder.rotate(lifetime)
    note = "When all members and partners trust the new CA, run `mcgw certs renew`."
    _show([folder.ca], as_json, f"{_TELL_PARTNERS}\n{note}")


@command.command()
@_folder_option
@click.option("--force", is_flag=True, help="Even if certificates in the folder depend on them.")
@json_option
def retire_ca(folder: AuthorityFolder, force: bool, as_json: bool) -> None:
    """Stop trusting the CAs from before a rotation, and delete their keys."""
    folder.trusted()
    with locked(folder.path):
        dropped = "; ".join(map(subject_of, folder.retire(force)))
    note = f"Retired {dropped}. {_TELL_PARTNERS}" if dropped else "There is no old CA to retire."
    _show([folder.ca], as_json, note)
