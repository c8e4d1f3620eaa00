"""Installs a release from git's history, for the rolling upgrade."""

import shutil
import subprocess
import venv

from tests.support import ROOT

COMMITS = ("74e06ba", "0b94e19")


def installed_release(commit: str) -> str:
    """The path of its `ebbtide`. It is built once, with its own locked libraries, under `build/`."""
    folder = ROOT / "build" / f"release-{commit}"
    programs, done = folder / ".venv" / "bin", folder / "installed"
    if not done.exists():
        print(f"Installing commit {commit} into {folder}", flush=True)
        source = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE)
        if source.returncode:
            raise SystemExit(f"git has no commit {commit}: fetch the whole history, or name an old `ebbtide`")
        shutil.rmtree(folder, ignore_errors=True)
        venv.create(programs.parent, symlinks=True, with_pip=True)
        subprocess.run(["tar", "-x"], input=source.stdout, cwd=folder, check=True)
        options = ["--quiet", "--disable-pip-version-check", "--constraint", "requirements.lock"]
        subprocess.run([programs / "pip", "install", *options, "--editable", "."], cwd=folder, check=True)
        done.touch()
    return str(programs / "ebbtide")
