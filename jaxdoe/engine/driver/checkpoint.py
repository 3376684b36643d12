"""Checkpoints: every job of a search as it stands, in a NumPy archive with a JSON header. Hosts share jobs so too."""

import io
import json
import os
import time
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdoe.engine.chain import Chain
from jaxdoe.engine.jobs import RANDOM, Job, JobId, Stage, at_rest
from jaxdoe.errors import DesignError, listing
from jaxdoe.support.runtime import devices
from jaxdoe.support.tables.sheets import as_path
from jaxdoe.support.tables.writing import check_writable, write_atomically

FORMAT, VERSION = "jaxdoe checkpoint", 4
SAVE_SECONDS = 1.0  # between two saves, unless saving is slow
COUNTS = ("stretches", "explored", "sweeps", "exchanges")
DONE_BEFORE_3 = 3  # the last phase of a job in formats 1 and 2


class Checkpoint(NamedTuple):
    identity: dict[str, Any]  # what must be the same for the search to go on
    seconds: float  # of searching so far
    history: list[tuple[float, float]]
    jobs: dict[JobId, Job]
    version: int = VERSION


def to_bytes(checkpoint: Checkpoint) -> bytes:
    """Finished jobs may be thousands, so they share three arrays. Each of the others has its own."""
    arrays: dict[str, Any] = {}
    entries = []
    for index, (name, job) in enumerate(checkpoint.jobs.items()):
        counts = {count: getattr(job, count) for count in COUNTS}
        entries.append(
            {
                "name": name,
                "stage": job.stage,
                "origins": job.origins,
                "ancestors": job.ancestors,
                "tabus": len(job.chains.tabus),
            }
            | counts
        )
        if job.stage != Stage.DONE:
            arrays |= {f"{index}.{position}": each for position, each in enumerate(jax.tree.leaves(job.chains))}
            arrays |= {} if job.held is None else {f"{index}.held": job.held}
    if done := [job for job in checkpoint.jobs.values() if job.stage == Stage.DONE]:
        arrays["designs"] = np.concatenate([job.chains.best_design for job in done])
        arrays["scores"] = np.concatenate([job.chains.best_score for job in done])
        arrays["values"] = np.concatenate([np.asarray(job.values) for job in done])
    header = {
        "format": FORMAT,
        "version": VERSION,
        "identity": checkpoint.identity,
        "seconds": checkpoint.seconds,
        "history": checkpoint.history,
        "jobs": entries,
    }
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return buffer.getvalue()


def from_bytes(content: bytes) -> Checkpoint:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        header = json.loads(archive["header"].tobytes())
        if header["format"] != FORMAT or header["version"] > VERSION:
            raise DesignError("it comes from a newer jaxdoe")
        jobs = dict((_jobs if header["version"] >= 3 else _jobs_before_3)(header, dict(archive)))
    if header["version"] < VERSION:
        jobs = {name: _converted(job) for name, job in jobs.items()}
    history = [(seconds, value) for seconds, value in header["history"]]
    return Checkpoint(header["identity"], header["seconds"], history, jobs, header["version"])


def _jobs(header: dict[str, Any], arrays: dict[str, Any]) -> Iterator[tuple[JobId, Job]]:
    first = 0
    for index, entry in enumerate(header["jobs"]):
        stage, origins, values = Stage(entry["stage"]), tuple(entry["origins"]), None
        if stage == Stage.DONE:
            own, first = slice(first, first + len(origins)), first + len(origins)
            chains, values = at_rest(arrays["designs"][own], arrays["scores"][own]), arrays["values"][own]
        else:
            others = len(Chain._fields) - 1
            leaves = [arrays[f"{index}.{position}"] for position in range(others + entry["tabus"])]
            chains = Chain._make([*leaves[:others], tuple(leaves[others:])])
        counts = {count: entry[count] for count in COUNTS}
        yield (
            JobId(*entry["name"]),
            Job(
                stage,
                chains,
                origins,
                tuple(entry["ancestors"]),
                values=values,
                held=arrays.get(f"{index}.held"),
                **counts,
            ),
        )


def _jobs_before_3(header: dict[str, Any], arrays: dict[str, Any]) -> Iterator[tuple[JobId, Job]]:
    """These number the structured chunks -1, -2, ... An unfinished one explores from its best designs."""
    values = iter(arrays["values"])
    for index, (goal, number, phase, *_) in enumerate(header["jobs"]):
        latest, best, scores = (arrays[name][index] for name in ("designs", "best_designs", "best_scores"))
        name = JobId(goal, number >= 0, number if number >= 0 else -1 - number)
        origins = (RANDOM,) * len(best) if name.is_random else tuple(header["kinds"][index])
        job = Job(Stage.EXPLORE, at_rest(best, scores), origins, sweeps=float(arrays["sweeps"][index]))
        if phase == DONE_BEFORE_3:
            yield (
                name,
                job._replace(stage=Stage.DONE, chains=at_rest(latest, scores), explored=1.0, values=next(values)),
            )
        else:
            yield name, job._replace(held=np.concatenate([best, latest]))


def _converted(job: Job) -> Job:
    """Before format 4, a candidate's index had no axis of its own. A job goes on from its best designs."""
    saved = [job.chains.best_design, job.chains.design, *([] if job.held is None else [job.held])]
    best, latest, *held = (each[..., None] if each.ndim == 2 else each for each in saved)
    if job.chains.tabus and job.stage == Stage.EXPLORE:
        held, job = [best, latest, *held], job._replace(stretches=0)
    return job._replace(chains=at_rest(best, job.chains.best_score), held=np.concatenate(held) if held else None)


class CheckpointFile:
    """Without a path it holds nothing, and saves nothing."""

    def __init__(self, given: str | os.PathLike[str] | None) -> None:
        self.path, self.due = None if given is None else _own_path(given), 0.0

    def peek(self) -> Checkpoint | None:
        """None if the file cannot be read. `resume` then says why."""
        with suppress(Exception):
            return from_bytes(self.path.read_bytes()) if self.path else None
        return None

    def resume(self, identity: dict[str, Any]) -> Checkpoint:
        """An empty one if there is no file. A file that does not fit is left alone."""
        if self.path is None or not check_writable(self.path).exists():
            return Checkpoint(identity, 0.0, [], {})
        try:
            checkpoint = from_bytes(self.path.read_bytes())
            wanted = json.loads(json.dumps(identity))
            if checkpoint.version < VERSION:
                del wanted["plan"]
            if "grid" not in wanted and wanted["method"] == "coordinate":  # with a prior, its designs suit either
                del wanted["method"]
            if not (different := [key for key, value in wanted.items() if checkpoint.identity.get(key) != value]):
                return checkpoint
            reason = f"it belongs to another search, which differs in: {listing(different)}"
        except DesignError as error:
            reason = str(error)
        except (OSError, ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
            reason = "it is damaged, or it is no checkpoint"
        raise DesignError(
            f"Cannot resume from the checkpoint {str(self.path)!r}: {reason}. "
            "The file is untouched. Choose another path, or delete it to start again."
        )

    def save_if_due(self, current: Callable[[], Checkpoint]) -> None:
        if (before := time.perf_counter()) > self.due:
            self.save(current)
            self.due = time.perf_counter() + max(SAVE_SECONDS, 20 * (time.perf_counter() - before))

    def save(self, current: Callable[[], Checkpoint]) -> None:
        if self.path is None:
            return
        try:
            write_atomically(self.path, to_bytes(current()), keeps_old=False)  # it holds all that it resumed
        except DesignError as error:
            warnings.warn(f"The search goes on, but its checkpoint is behind. {error}", stacklevel=1)


def _own_path(given: str | os.PathLike[str]) -> Path:
    path, host = as_path(given, "checkpoint"), jax.process_index()
    return Path(f"{path}.host{host}") if host else path


def check_hosts_agree(identity: dict[str, Any]) -> None:
    """Hosts must first meet within 30 s of each other, so that cannot wait until the search ends."""
    if len(set(devices.from_all_hosts(repr(identity).encode()))) > 1:
        raise DesignError("The hosts were given different searches. Use the same problem and options on each.")


def jobs_of_other_hosts(own: Mapping[JobId, Job]) -> list[tuple[JobId, Job]]:
    if jax.process_count() == 1:
        return []
    contents = devices.from_all_hosts(to_bytes(Checkpoint({}, 0.0, [], dict(own))))
    return [each for content in contents for each in from_bytes(content).jobs.items() if each[0] not in own]
