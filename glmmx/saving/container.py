"""The file: a zip of one strict JSON document, and of the arrays and pickles that it names."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from glmmx._version import __version__
from glmmx.exceptions import DataError
from glmmx.saving.fields import read, refuse_unknown

VERSION = 2
_DOCUMENT = "glmmx.json"


def is_zip(saved: bytes) -> bool:
    """Say whether the bytes start as a zip does."""
    return saved[:2] == b"PK"


def dumps(content: Any, members: dict[str, Any]) -> bytes:
    """Return the file of some JSON, with the arrays and bytes that it names."""
    document = {"format": "glmmx", "version": VERSION, "written_by": __version__}
    text = json.dumps({**document, "members": list(members), "content": content}, allow_nan=False)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, member in {_DOCUMENT: text.encode(), **members}.items():
            # A ZipInfo has a fixed date, so equal results give equal files.
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as stream:
                if isinstance(member, bytes):
                    stream.write(member)
                else:
                    np.save(stream, member, allow_pickle=False)
    return file.getvalue()


def loads(saved: bytes) -> tuple[Any, dict[str, Any]]:
    """Undo `dumps`, or say why that cannot be done."""
    try:
        with zipfile.ZipFile(io.BytesIO(saved)) as archive:
            raw = {name: archive.read(name) for name in archive.namelist()}
        document = json.loads(raw.pop(_DOCUMENT, b"null"))
    except Exception as error:  # a broken zip can raise nearly anything
        cause = "its checksum does not match" if "CRC" in str(error) else error
        raise DataError(f"The file is truncated or damaged: {cause}. Use another copy.") from error
    check_envelope(document)
    document = read(document, "field", "format", "version", "written_by", "members", "content")
    refuse_unknown("member", raw, set(document["members"]))
    members = {}
    for name in document["members"]:
        if name not in raw:
            raise DataError(f"The file is damaged: it lacks {name}. Use another copy.")
        member = raw.pop(name)
        is_array = name.endswith(".npy")
        members[name] = np.load(io.BytesIO(member), allow_pickle=False) if is_array else member
    return document["content"], members


def check_envelope(envelope: Any) -> None:
    """Refuse a file that is not ours, or whose format is newer."""
    if not isinstance(envelope, dict) or envelope.get("format") != "glmmx":
        raise DataError(
            "The file was not written by GLMMResults.save. If pickle.dump wrote it, and you trust "
            "it, open it with pickle.load."
        )
    if isinstance(version := envelope.get("version"), int) and version > VERSION:
        raise DataError(
            f"The file has format {version}, from glmmx {envelope.get('written_by')}, and glmmx "
            f"{__version__} reads up to format {VERSION}. Upgrade glmmx."
        )
