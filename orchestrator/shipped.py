"""Folders that sit at the top of the repository and travel inside the wheel."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """The path of `schedules`, `migrations` or `deploy`, installed or in a checkout."""
    package = Path(__file__).parent
    installed = package / "_shipped" / folder
    return installed if installed.is_dir() else package.parent / folder
