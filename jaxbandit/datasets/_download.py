"""Getting a data file of known checksum: from the folder JAXBANDIT_DATA, or by cached download."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

FOLDER_VARIABLE = "JAXBANDIT_DATA"
TIMEOUT_SECONDS = 15


class DataUnavailableError(OSError):
    """A data set could not be read or downloaded intact. The message says what to put where."""


class PinnedFile(NamedTuple):
    url: str
    sha256: str
    saved_as: str = ""  # a clearer name for the local copy than the one in the URL

    @property
    def name(self) -> str:
        return self.saved_as or self.url.rpartition("/")[2]


def fetch(file: PinnedFile) -> Path:
    """Return the path of a verified copy. With JAXBANDIT_DATA set, nothing is downloaded."""
    if folder := os.environ.get(FOLDER_VARIABLE):
        return _from_folder(file, Path(folder).expanduser())
    return _from_cache(file)


def _from_folder(file: PinnedFile, folder: Path) -> Path:
    path = folder / file.name
    remedy = f"save {file.url} there unchanged, or unset {FOLDER_VARIABLE} to download it"
    try:
        with path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise DataUnavailableError(f"cannot read {path} ({error.strerror}): {remedy}") from None
    if digest != file.sha256:
        raise DataUnavailableError(f"{path} fails its checksum: {remedy}")
    return path


def _from_cache(file: PinnedFile) -> Path:
    import pooch

    cache = pooch.os_cache("jaxbandit")
    downloader = pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)
    try:
        return Path(pooch.retrieve(file.url, file.sha256, file.name, cache, downloader=downloader))
    except (OSError, ValueError) as error:
        raise DataUnavailableError(
            f"cannot download {file.name} ({_cause(error)}): save {file.url} as "
            f"{cache / file.name}, or in a folder named by {FOLDER_VARIABLE}"
        ) from error


def _cause(error: OSError | ValueError) -> str:
    if not isinstance(error, OSError):  # how pooch reports a wrong hash
        return "what arrived fails its checksum"
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered {response.status_code}"
    # Network errors come from requests, which leaves strerror empty; disk errors fill it.
    return error.strerror or "no connection, or it broke off"
