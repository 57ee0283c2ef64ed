"""Our internal IDs and what one partner sees instead, one to one.

An explicit pair comes first; then the domain is rewritten, or the ID becomes a pseudonym. An ID
that none of these covers has no external form, and so does not exist for that partner.
"""

from collections.abc import Collection, Mapping

from mcgw.border.identity.pseudonyms import Pseudonyms
from mcgw.model.ids import MAX_ID_BYTES, domain_of
from mcgw.model.locations import MAX_TEXT_BYTES


class IdMap:
    def __init__(
        self,
        outward: Mapping[str, str],
        inward: Mapping[str, str],
        domains: Mapping[str, str],
        hidden_domains: Mapping[str, str],
        pseudonyms: Pseudonyms,
    ) -> None:
        """`outward` and `inward` are the explicit pairs. Raises ValueError unless one to one."""
        if both := domains.keys() & hidden_domains.keys():
            raise ValueError(f"{min(both)} is under both domains and pseudonyms: keep one")
        self.outward = outward
        self._inward = inward
        self._domains = {**domains, **hidden_domains}
        #: The internal domains in which every ID has an external form.
        self.whole_domains = frozenset(self._domains)
        self._hidden = frozenset(hidden_domains)
        self.has_pseudonyms = bool(hidden_domains)
        self._pseudonyms = pseudonyms
        self._internal_domains: dict[str, str] = {}
        for internal, external in self._domains.items():
            other = self._internal_domains.setdefault(external, internal)
            if other != internal:
                raise ValueError(
                    f"{other} and {internal} both become {external}, which is not one to one: "
                    "give each a domain of its own"
                )

    def to_external(self, internal: str) -> str | None:
        if external := self.outward.get(internal):
            return external
        head, _, domain = internal.rpartition("@")
        if domain not in self._domains:
            return None
        if domain in self._hidden:
            scheme, _, name = head.partition(":")
            head = f"{scheme}:{self._pseudonyms.hide(name, f'id {scheme} {domain}')}"
        external = f"{head}@{self._domains[domain]}"
        # Where a pair has taken that name, this ID has none.
        return external if external not in self._inward and len(external) <= MAX_ID_BYTES else None

    def to_internal(self, external: str) -> str | None:
        if internal := self._inward.get(external):
            return internal
        head, _, seen = external.rpartition("@")
        if (domain := self._internal_domains.get(seen)) is None:
            return None
        if domain in self._hidden:
            scheme, _, pseudonym = head.partition(":")
            if (name := self._pseudonyms.reveal(pseudonym, f"id {scheme} {domain}")) is None:
                return None
            head = f"{scheme}:{name}"
        internal = f"{head}@{domain}"
        # A user who has a pair is known by that name alone.
        return internal if internal not in self.outward and len(internal) <= MAX_ID_BYTES else None

    def is_pseudonymous(self, internal: str) -> bool:
        return bool(self._hidden) and (
            domain_of(internal) in self._hidden and internal not in self.outward
        )

    def label_out(
        self, user: str, label: str, secret_domains: Collection[str], ids: Collection[str] = ()
    ) -> str:
        """A user's UE label, encrypted if it could tell who is behind the external ID.

        `ids` are all of the person's, if they have several.
        """
        if not label or not self._betrays(user, label, secret_domains, ids):
            return label
        hidden = self._pseudonyms.hide(label, f"label {user}")
        return hidden[:MAX_TEXT_BYTES]  # cut short, it still tells radios apart

    def label_in(
        self, user: str, label: str, secret_domains: Collection[str], ids: Collection[str] = ()
    ) -> str | None:
        """The reverse. None for a label that the partner cannot have been shown."""
        if (revealed := self._pseudonyms.reveal(label, f"label {user}")) is not None:
            return revealed
        return None if label and self._betrays(user, label, secret_domains, ids) else label

    def _betrays(
        self, user: str, label: str, secret_domains: Collection[str], ids: Collection[str]
    ) -> bool:
        folded = label.casefold()
        if any(domain in folded for domain in secret_domains):
            return True
        for each in {user, *ids}:
            name = _name_of(each)
            if self.is_pseudonymous(each):
                return True
            if name in folded and name != _name_of(self.to_external(each) or ""):
                return True
        return False


def _name_of(uri: str) -> str:
    return uri.partition(":")[2].rpartition("@")[0].casefold()
