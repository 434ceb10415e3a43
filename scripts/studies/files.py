"""Writing results so that a kill at any moment loses nothing."""

import json
import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

from tqdm import tqdm

ROOT = Path(__file__).resolve().parents[2]
progress = partial(tqdm, disable=None)  # a bar on a terminal only


def write_atomically(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    """Have `write` fill a temporary file, which replaces `path` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.partial")
    with draft.open("wb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


class Results:
    """Results by name, one JSON file each, so that a study resumes where it stopped."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return the stored result, computing it first if there is none."""
        path = self.folder / f"{''.join(c if c.isalnum() or c in '.-' else '_' for c in name)}.json"
        if not path.exists():
            text = json.dumps(compute())
            write_atomically(path, lambda file: file.write(text.encode()))
        return json.loads(path.read_text())


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: Path, section: str, text: str) -> None:
    """Put `text` between the markers of `section` in `page`, keeping the prose around them."""
    start, end = f"<!-- {section} -->", f"<!-- end {section} -->"
    old = page.read_text(encoding="utf-8") if page.exists() else ""
    if start not in old:
        old += f"\n{start}\n{end}\n"
    new = f"{old[: old.index(start)]}{start}\n{text}\n{old[old.index(end) :]}"
    write_atomically(page, lambda file: file.write(new.encode()))
