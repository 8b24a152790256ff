"""Where the real data comes from: a folder of the user's, or a checked download."""

import os
from pathlib import Path
from typing import NamedTuple

FOLDER_VARIABLE = "TLMTL_DATA"


class Source(NamedTuple):
    sha256: str
    url: str


def _read_registry() -> dict[str, Source]:
    lines = Path(__file__).with_name("registry.txt").read_text(encoding="utf-8").splitlines()
    return {name: Source(sha256, url) for name, sha256, url in map(str.split, lines)}


SOURCES = _read_registry()


def fetch(name: str) -> Path:
    """Return the path of a data file, such as ``"student/student-mat.csv"``, with its checksum verified.

    If ``TLMTL_DATA`` names a folder, the file is read from there, and nothing is downloaded or written.
    Otherwise it is downloaded once into the user's cache.
    """
    import pooch

    source = SOURCES[name]
    if folder := os.environ.get(FOLDER_VARIABLE):
        path = Path(folder).expanduser() / name
        remedy = f"Save {source.url} there, or unset {FOLDER_VARIABLE} to have it downloaded."
        if not path.is_file():
            raise FileNotFoundError(f"{path} does not exist. {remedy}")
        if pooch.file_hash(str(path)) != source.sha256:
            raise ValueError(f"{path} is not the published file: its SHA-256 differs. {remedy}")
        return path

    path = Path(pooch.os_cache("tlmtl")) / name
    try:
        return Path(pooch.retrieve(source.url, source.sha256, fname=path.name, path=path.parent))
    except OSError as error:
        raise OSError(
            f"Could not download {source.url} ({type(error).__name__}). Get it some other way and save it as "
            f"{path}, or as {name} in a folder that the environment variable {FOLDER_VARIABLE} names."
        ) from error


def fetch_folder(folder: str) -> list[Path]:
    """Return the paths of all files of one data set, sorted by name."""
    return [fetch(name) for name in sorted(SOURCES) if name.startswith(f"{folder}/")]
