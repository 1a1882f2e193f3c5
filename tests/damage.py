"""Damage a valid file in a repeatable way, and cap the time and memory of reading it."""

import random
import re
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NUMBER = re.compile(rb"\d+(?:\.\d*)?(?:[eEdD][-+]?\d+)?")
# Sizes that fit a 32-bit index, that just do not, and that fit no integer or no float.
_HUGE = (b"90000000", b"2147483647", b"4294967297", b"9" * 19, b"9" * 400, b"1e308", b"1e999")
_HUGE_WORDS = (b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\x00\x00\x00\x10", b"\x00\x00\x00\x00")
_MARKS = b"\x00\xff\n\r\t ,;.-+eED09%#\"'()[]{}"


def damaged(content: bytes, seed: int) -> bytes:
    """`content` after one to three cuts, repeats or changes of its bytes, lines or numbers."""
    rng = random.Random(seed)
    for _ in range(rng.choice((1, 1, 1, 2, 3))):
        if content:
            content = rng.choice((_in_bytes, _in_bytes, _in_lines, _in_number))(content, rng)
    return content


def _position(length: int, rng: random.Random) -> int:
    """Any position, but more often an early one, since headers decide the most."""
    return int(length * rng.random() ** rng.choice((1, 1, 3)))


def _in_bytes(content: bytes, rng: random.Random) -> bytes:
    start = _position(len(content), rng)
    stop = start + rng.choice((1, 2, 8, 64))
    head, part, tail = content[:start], content[start:stop], content[stop:]
    word = start - start % 4
    return rng.choice(
        (
            head,
            head + tail,
            head + part * rng.choice((2, 3, 100)) + tail,
            head + rng.randbytes(len(part)) + tail,
            head + bytes([content[start] ^ 1 << rng.randrange(8)]) + content[start + 1 :],
            head + bytes([rng.choice(_MARKS)]) + content[start + 1 :],
            content[:word] + rng.choice(_HUGE_WORDS) + content[word + 4 :],
        )
    )


def _in_lines(content: bytes, rng: random.Random) -> bytes:
    lines = content.splitlines(keepends=True)
    index = _position(len(lines), rng)
    head, line, tail = lines[:index], lines[index], lines[index + 1 :]
    return b"".join(
        rng.choice(
            (
                head,
                [line, *tail],
                head + tail,
                head + [line] * rng.choice((2, 3, 100)) + tail,
                [*head, rng.choice(lines), *tail],
                [*head, *tail, line],
                [*head, line.rstrip(), *tail],
                [*head, b"\n", line, *tail],
            )
        )
    )


def _in_number(content: bytes, rng: random.Random) -> bytes:
    found = _NUMBER.search(content, _position(len(content), rng)) or _NUMBER.search(content)
    if not found:
        return _in_bytes(content, rng)
    number = rng.choice((*_HUGE, b"0", b"-1", b"nan", b""))
    if rng.random() < 0.5:  # Keep the columns of a file with fixed widths.
        start = max(found.end() - len(number), 0)
        return content[:start] + number + content[found.end() :]
    return content[: found.start()] + number + content[found.end() :]


class OverCap(BaseException):
    """A read took too long or too much memory. No reader's ``except Exception`` can hide it."""


@contextmanager
def capped(seconds: float = 10, megabytes: int = 1024) -> Iterator[None]:
    """Raise `OverCap` if the block takes more time or more new memory than this.

    A `MemoryError` counts even where it was turned into another error, so catch the reader's
    refusal outside the block. A cap that the platform lacks is left out.
    """
    try:
        with _time_cap(seconds), _memory_cap(megabytes):
            yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, MemoryError):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        raise OverCap(f"The read asked for more than {megabytes} MB.") from error


@contextmanager
def _time_cap(seconds: float) -> Iterator[None]:
    if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(*_: object) -> None:
        raise OverCap(f"The read took more than {seconds} s.")

    # Processor time, so that a busy machine does not fail a test.
    handler = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)


@contextmanager
def _memory_cap(megabytes: int) -> Iterator[None]:
    if sys.platform != "linux":
        yield
        return
    import resource

    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    limits = [used + megabytes * 2**20, *(n for n in before if n != resource.RLIM_INFINITY)]
    resource.setrlimit(resource.RLIMIT_AS, (min(limits), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
