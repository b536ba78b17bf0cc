"""Restoring a catalog from the journal and the records."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from morpho_store import catalog as catalogs
from morpho_store import commits, disk, folder, journal
from morpho_store.catalog import Catalog
from morpho_store.errors import Damaged, DamagedCatalog, NotAStore, ReadOnly
from morpho_store.items import Entry
from morpho_store.reading import Record


def rebuild(root: Path, on_loss: Callable[[str], None] | None) -> None:
    if not root.is_dir() or not (folder.holds_history(root) or (root / disk.LOCK).exists()):
        raise NotAStore(f"{root} is not a store folder with records, so it cannot be rebuilt.")
    if not folder.writable(root):
        raise ReadOnly(f"{root} is read-only. Copy it to where you can write, and rebuild that.")
    with commits.locked(root):
        sound = None
        with suppress(DamagedCatalog):
            sound = catalogs.load(root)
        last = max(journal.landed(root), default=0)
        if sound is not None and sound.generation >= last:
            # The catalog is the authority, and only the journal can be in need of repair.
            journal.condense(root, commits.Writer(root, sound).catalog)
            return

        losses: list[str] = []
        if last == 0 and not (root / disk.COMMITS).is_dir() and disk.record_files(root):
            losses.append(f"{disk.COMMITS}/ is missing, so no record is known to be committed")
        history = journal.history(
            root,
            last,
            lambda _, problem: losses.append(
                f"{problem}, so what it added is lost and what it removed may come back"
            ),
        )
        entries = _entries(root, journal.replay(history), losses)
        if losses and on_loss is None:
            raise Damaged(
                f"{root} cannot be rebuilt in full, and was left as it is: {'; '.join(losses[:5])}"
                f"{'; and more' if len(losses) > 5 else ''}. Restore those files from a backup, "
                "or rebuild accepting the loss (accept_loss=True, or --accept-loss)."
            )
        if on_loss is not None:
            for loss in losses:
                on_loss(loss)
        next_sequence = max((commit.next_sequence for commit in history), default=0)
        if losses:  # clear of whatever numbers a lost commit gave out
            next_sequence += 1 << 32
        _replace_catalog(root, Catalog(last, next_sequence), entries, lossy=bool(losses))


def _entries(root: Path, places: list[journal.Placed], losses: list[str]) -> list[Entry]:
    files: dict[str, list[journal.Placed]] = {}
    for place in places:
        files.setdefault(place.file, []).append(place)
    entries = []
    for name, held in files.items():
        try:
            headers = Record(root, name).headers()
            if not all(0 <= place.row < len(headers) for place in held):
                raise Damaged(f"{name} has fewer rows than were committed")
        except Damaged as error:
            losses.append(f"{error}, so its {len(held)} items are lost")
            continue
        entries += [Entry(*headers[p.row], name, p.row, p.sequence, p.time) for p in held]
    entries.sort(key=lambda entry: entry.sequence)
    # A key occurs twice only if the commit that removed its first entry is lost.
    latest = {entry.key: entry for entry in entries}
    return [entry for entry in entries if latest[entry.key] is entry]


def _replace_catalog(root: Path, empty: Catalog, entries: list[Entry], lossy: bool) -> None:
    commits.undo_unfinished(root)
    old = [disk.CATALOG, *disk.listing(root, disk.PAGES, disk.PAGE_NAME)]
    aside = disk.inside(root, disk.SET_ASIDE) / disk.unique()
    _set_aside(root, old, aside)
    catalog = catalogs.successor(root, empty, entries, [], [])
    commits.install(root, catalog, journal.snapshot_of(catalog))
    if lossy:  # out of gc's reach: someone may yet recover them
        used = {entry.file for entry in entries}
        _set_aside(root, [name for name in disk.record_files(root) if name not in used], aside)


def _set_aside(root: Path, names: list[str], aside: Path) -> None:
    for name in names:
        if os.path.lexists(root / name):
            disk.make_folder((aside / name).parent)
            os.replace(root / name, aside / name)
