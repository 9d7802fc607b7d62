"""The files that keep every simulation, and what a search reuses of them."""

from jaxtrs.distributed._store.archive import Archive
from jaxtrs.distributed._store.fingerprint import Fingerprint
from jaxtrs.distributed._store.store import Store, read_store

__all__ = ["Archive", "Fingerprint", "Store", "read_store"]
