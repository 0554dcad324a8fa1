"""What share of a run is spent in BLAS, FFTs and the kernels, by looking every few milliseconds.

A profiler sees only calls, and a matrix product is an operator.
"""

import dis
import linecache
import re
import sys
import threading
import time
from collections import Counter
from contextlib import contextmanager
from functools import cache
from pathlib import Path

INTERVAL_S = 0.003
LIBRARIES = {"fft": "FFT", "linalg": "BLAS"}  # with LAPACK
FETCHERS = {"get_blas_funcs", "get_lapack_funcs"}
BLAS_CALL = re.compile(r"(np\.(matmul|dot|vdot|tensordot)|\w*\.?(blas|lapack)\.\w+)\(")


@contextmanager
def time_shares():
    """Yields the seconds by kind, which are complete on leaving. For runs with one worker."""
    seconds, is_over, usual_s = Counter(), threading.Event(), sys.getswitchinterval()

    def watch():
        last_s = time.perf_counter()
        while not is_over.wait(INTERVAL_S):
            frames = sys._current_frames().values()
            kinds = [_kind(frame.f_code, frame.f_lasti) for frame in frames]
            now_s = time.perf_counter()
            seconds[next(filter(None, kinds), "other")] += now_s - last_s
            last_s = now_s

    # Or Python's own time would be charged to the next routine that lets go of the interpreter.
    sys.setswitchinterval(1e-5)
    (watcher := threading.Thread(target=watch)).start()
    try:
        yield seconds
    finally:
        is_over.set()
        watcher.join()
        sys.setswitchinterval(usual_s)


@cache
def _kind(code, offset):
    folders = Path(code.co_filename).parts[:-1]
    if "_kernels" in folders and code.co_name == "call":
        return "kernels"
    if {"numpy", "scipy"} & set(folders):
        return next((LIBRARIES[name] for name in folders if name in LIBRARIES), None)
    *_, now = (each for each in dis.get_instructions(code) if each.offset <= max(offset, 0))
    if now.opname == "BINARY_OP":
        return "BLAS" if now.argrepr.startswith("@") else None
    if "CALL" in now.opname and now.positions.lineno:
        line = linecache.getline(code.co_filename, now.positions.lineno).encode()
        call = line[now.positions.col_offset :].decode()
        is_fetched = FETCHERS & set(code.co_names) and call.partition("(")[0] in code.co_varnames
        return "BLAS" if is_fetched or BLAS_CALL.match(call) else None
    return None
