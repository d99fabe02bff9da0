"""An analysis's folder of results, which remembers what each fit was made from."""

import hashlib
import json
import re
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

import maxid_jax
from maxid_jax.analysis.output.lock import cannot_write
from maxid_jax.errors import InputError
from maxid_jax.files import write_text
from maxid_jax.saving import Saved, opened, sealed

FORMAT = "maxid_jax.outputs"
MANIFEST = "outputs.json"
_OWN = ("fits.csv", "report.html", MANIFEST, "fits", "selection", "margins", "tables", "figures")


def fingerprint(*parts: object) -> str:
    """A digest of arrays, plain data and results that have `to_dict`, and of this release."""

    def plain(part: object) -> object:
        if hasattr(part, "to_dict"):
            return part.to_dict()
        if hasattr(part, "__array__"):
            array = np.asarray(part)
            return [array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()]
        raise TypeError(f"Cannot take the fingerprint of a {type(part).__name__}.")

    text = json.dumps([maxid_jax.__version__, *parts], sort_keys=True, default=plain)
    return hashlib.sha256(text.encode()).hexdigest()


def file_digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def file_stem(name: str) -> str:
    """A name as part of a file's, on any system. Names that differ give stems that differ, whatever the letter case."""
    stem = re.sub(r"[^a-z0-9_]+", "_", name.lower()).strip("_")[:60]
    return stem if stem == name else f"{stem}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"


class OutputFolder:
    """Writes files atomically and lists each in a manifest, with its digest and the fingerprint of its sources."""

    def __init__(self, path: Path, inputs: Iterable[Path] = ()) -> None:
        self.path, self._lock = path, threading.Lock()
        self._inputs = {one.resolve() for one in inputs}
        for source in self._inputs:
            if any(source.is_relative_to((path / name).resolve()) for name in _OWN):
                raise InputError(f"The results would overwrite {source}, which is an input. Choose another --out.")
        self._files = self._listed()
        try:
            self._save_manifest()
        except OSError as error:
            raise cannot_write(path, error) from None

    def holds(self, name: str, sources: str) -> bool:
        """Whether the file is there, as it was written from these sources."""
        return self._files.get(name) == {"sha256": file_digest(self.path / name), "sources": sources}

    def keep_only(self, wanted: Mapping[str, str]) -> None:
        """Remove what an earlier analysis wrote, unless it is wanted and from the same sources, or was edited since."""
        self._remove([name for name in self._files if not (name in wanted and self.holds(name, wanted[name]))])

    def clear_pages(self) -> None:
        """Remove the tables and figures of an earlier report, and keep its saved results."""
        pages = ("tables/", "figures/")
        self._remove([name for name in self._files if name.startswith(pages)])

    def _remove(self, names: list[str]) -> None:
        for name in names:
            entry = self._files.pop(name)
            if self._may_replace(name) and file_digest(self.path / name) == entry.get("sha256"):
                (self.path / name).unlink(missing_ok=True)
        self._save_manifest()

    def write(self, name: str, text: str) -> None:
        if self._may_replace(name):
            write_text(self.path / name, text)
            self._record(name, None)

    def save(self, name: str, result: Saved, sources: str | None = None) -> None:
        result.save(self.path / name)
        self._record(name, sources)

    def _may_replace(self, name: str) -> bool:
        return (
            ".." not in Path(name).parts and not Path(name).anchor and (self.path / name).resolve() not in self._inputs
        )

    def _record(self, name: str, sources: str | None) -> None:
        with self._lock:
            self._files[name] = {"sha256": file_digest(self.path / name), "sources": sources}
            self._save_manifest()

    def _save_manifest(self) -> None:
        manifest = sealed(FORMAT, {"files": self._files})
        write_text(self.path / MANIFEST, json.dumps(manifest, indent=1, sort_keys=True) + "\n")

    def _listed(self) -> dict[str, dict[str, str | None]]:
        """A manifest that is absent, damaged or of another version lists nothing, and all is computed again."""
        try:
            saved = opened(FORMAT, json.loads((self.path / MANIFEST).read_bytes()))
            return {name: dict(entry) for name, entry in saved["files"].items()}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return {}
