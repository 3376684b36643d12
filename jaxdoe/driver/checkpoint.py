"""Checkpoints: every job of a search as it stands, in a NumPy archive with a JSON header."""

import io
import json
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdoe.driver.jobs import Job, JobId, Phase
from jaxdoe.errors import DesignError, listing
from jaxdoe.exchange.anneal import Chunk

FORMAT, VERSION = "jaxdoe checkpoint", 2


class Checkpoint(NamedTuple):
    identity: dict[str, Any]  # what must be the same for the search to go on
    seconds: float  # of searching so far
    history: list[tuple[float, float]]
    jobs: dict[JobId, Job]


def to_bytes(checkpoint: Checkpoint) -> bytes:
    jobs = list(checkpoint.jobs.values())
    header = {
        "format": FORMAT,
        "version": VERSION,
        "identity": checkpoint.identity,
        "seconds": checkpoint.seconds,
        "history": checkpoint.history,
        "jobs": [[*name, job.phase, job.annealed, job.descent_ends] for name, job in checkpoint.jobs.items()],
        "kinds": [job.kinds for job in jobs],
    }
    arrays: dict[str, Any] = {name: np.array([getattr(job.chunk, name) for job in jobs]) for name in Chunk._fields}
    arrays["values"] = np.array([job.values for job in jobs if job.phase == Phase.DONE])
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return buffer.getvalue()


def from_bytes(content: bytes) -> Checkpoint:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        header = json.loads(archive["header"].tobytes())
        if header["format"] != FORMAT or header["version"] > VERSION:
            raise DesignError("it comes from a newer jaxdoe")
        chunks = zip(*(archive[name] for name in Chunk._fields), strict=True)
        values = iter(archive["values"])
    kinds = header["kinds"] if header["version"] > 1 else [()] * len(header["jobs"])  # 1 had random starts only
    jobs = {
        JobId(goal, number): Job(
            Phase(phase), Chunk(*chunk), annealed, ends, next(values) if phase == Phase.DONE else None, tuple(own)
        )
        for (goal, number, phase, annealed, ends), chunk, own in zip(header["jobs"], chunks, kinds, strict=True)
    }
    return Checkpoint(header["identity"], header["seconds"], [tuple(each) for each in header["history"]], jobs)


def saved_identity(path: Path) -> dict[str, Any]:
    """Empty if the file cannot be read. `resume` then says why."""
    with suppress(Exception):
        return from_bytes(path.read_bytes()).identity
    return {}


def resume(path: Path, identity: dict[str, Any]) -> Checkpoint:
    """The checkpoint at this path, or an empty one if there is no file. A file that does not fit is left alone."""
    if not path.exists():
        return Checkpoint(identity, 0.0, [], {})
    try:
        checkpoint = from_bytes(path.read_bytes())
        different = [
            key for key, value in json.loads(json.dumps(identity)).items() if checkpoint.identity.get(key) != value
        ]
        if not different:
            return checkpoint
        reason = f"it belongs to another search, which differs in: {listing(different)}"
    except DesignError as error:
        reason = str(error)
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        reason = "it is damaged, or it is no checkpoint"
    raise DesignError(
        f"Cannot resume from the checkpoint {str(path)!r}: {reason}. "
        "The file is untouched. Choose another path, or delete it to start again."
    )
