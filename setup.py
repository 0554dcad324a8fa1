"""Compiles the kernels. All else about the package is in pyproject.toml.

They are plain C, so one wheel serves every Python of a platform. GCC or Clang builds them (CC, or
cc), or else Zig, from PyPI. If that fails the package is installed without them, and is slower.

NAPARI_SPECKLE_WHEEL names a platform to build for, from any other: one of `TARGETS`, or "any" for
a wheel with no kernels. A failure is then an error.
"""

import os
import platform
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py

KERNELS = Path("napari_speckle/_kernels")
# By a wheel's platform: `sys.platform` there, and Zig's name for it.
TARGETS = {
    "win_amd64": ("win32", "x86_64-windows-gnu"),
    "macosx_11_0_arm64": ("darwin", "aarch64-macos.11.0"),
    "macosx_11_0_x86_64": ("darwin", "x86_64-macos.11.0"),
    "manylinux_2_17_x86_64": ("linux", "x86_64-linux-gnu.2.17"),
    "manylinux_2_17_aarch64": ("linux", "aarch64-linux-gnu.2.17"),
}
# Not -ffast-math, which would change how the whole process rounds.
OPTIONS = ["-O3", "-g0", "-fomit-frame-pointer"]
OPTIONS += ["-ffp-contract=fast", "-fno-math-errno", "-fopenmp-simd"]
WHEEL = os.environ.get("NAPARI_SPECKLE_WHEEL")
# Microsoft's compiler lacks the vector types.
OWN_COMPILER = os.environ.get("CC") or (os.name != "nt" and shutil.which("cc") and "cc")
NEEDS_ZIG = WHEEL in TARGETS or not (WHEEL or OWN_COMPILER)


def compilers() -> dict[int, list[str]]:
    """The command for each library, by the floats in its vectors. `library.py` chooses one."""
    target = TARGETS[WHEEL][1] if WHEEL else platform.machine().lower()
    if NEEDS_ZIG:
        command = [sys.executable, "-m", "ziglang", "cc", *["-target", target] * bool(WHEEL)]
    else:
        command = [*OWN_COMPILER.split(), *["-fPIC"] * (os.name != "nt")]
    if not target.startswith(("x86_64", "amd64")):
        return {8: command}
    level = "-mcpu=x86_64_v{}" if NEEDS_ZIG else "-march=x86-64-v{}"
    # Or Clang splits each vector in two.
    widest = [level.format(4) + "-prefer_256_bit" * NEEDS_ZIG, "-mprefer-vector-width=512"]
    return {8: [*command, level.format(3)], 16: [*command, *widest]}


class BuildWithKernels(build_py):
    def run(self) -> None:
        super().run()
        sources = runpy.run_path(f"src/{KERNELS}/sources.py")
        system = TARGETS[WHEEL][0] if WHEEL in TARGETS else sys.platform
        folder = Path("src" if self.editable_mode else self.build_lib, KERNELS)
        commands = {} if WHEEL == "any" else compilers()
        wanted = {folder / sources["library_name"](system, n): commands[n] for n in commands}
        # A checkout may serve Linux and Wine at once, and its libraries may be in use.
        suffix = Path(sources["library_name"](system, 0)).suffix * self.editable_mode
        for old in folder.glob(f"compiled.*{suffix}"):
            if not (self.editable_mode and old in wanted):
                old.unlink()
        files = [file for file in sources["SOURCES"] if file.suffix == ".c"]
        try:
            for library, command in wanted.items():
                if not library.exists():
                    compile_to(library, [*command, *OPTIONS, *files])
        except (OSError, subprocess.CalledProcessError) as error:
            if WHEEL:
                raise
            self.warn(f"The kernels were not compiled, so runs will be slower: {error}")


def compile_to(library: Path, command: list[str | Path]) -> None:
    with tempfile.TemporaryDirectory() as work:  # a linker writes further files
        subprocess.run([*command, "-shared", "-o", Path(work, library.name)], check=True)
        shutil.copy(Path(work, library.name), library)


class PlatformDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        return WHEEL != "any"


class WheelForAnyPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", WHEEL or super().get_tag()[2]


if __name__ == "__main__":
    if WHEEL and WHEEL not in (known := [*TARGETS, "any"]):
        sys.exit(f"NAPARI_SPECKLE_WHEEL is '{WHEEL}'. Unset it, or use one of {', '.join(known)}.")
    setup(
        distclass=PlatformDistribution,
        cmdclass={"build_py": BuildWithKernels, "bdist_wheel": WheelForAnyPython},
        setup_requires=["ziglang>=0.13"] * NEEDS_ZIG,
    )
