"""Compiled code on disk. An entry that is missing, damaged or unwritable only costs a compilation."""

import hashlib
import logging
import os
import sys
import uuid
from functools import cache
from pathlib import Path

import platformdirs

_CHECKSUM_BYTES = 32


def folder() -> Path:
    return Path(os.environ.get("CHARSENS_CACHE") or platformdirs.user_cache_dir("charsens"))


@cache
def _source_hash() -> str:
    checksum = hashlib.sha256(sys.version.encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        checksum.update(source.read_bytes())
    return checksum.hexdigest()


def key_for(*parts: object) -> str:
    """A name that changes with the parts and with any of the package's source files."""
    return hashlib.sha256(repr((_source_hash(), parts)).encode()).hexdigest()[:32]


def read(key: str) -> bytes | None:
    try:
        content = (folder() / key).read_bytes()
    except OSError:
        return None
    payload = content[_CHECKSUM_BYTES:]
    return payload if hashlib.sha256(payload).digest() == content[:_CHECKSUM_BYTES] else None


def write(key: str, payload: bytes) -> None:
    temporary = folder() / f"{key}.{uuid.uuid4().hex}.part"
    try:
        folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        try:
            temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
            temporary.replace(folder() / key)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        _say_once(
            f"Cannot keep compiled code in {folder()} ({error.strerror}), so every run compiles again. "
            "Set CHARSENS_CACHE to a folder that can be written."
        )


@cache
def _say_once(message: str) -> None:
    logging.getLogger("charsens").warning(message)
