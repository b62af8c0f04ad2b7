"""The version of the package's checkpoints, and the checks that all their loaders make."""

FORMAT_VERSION = 6
REMEDY = "Build the optimizer as it was, or load the model's weights alone and start a new one."


def check_form(saved: object, keys: tuple[str, ...] = ("state", "param_groups")) -> None:
    """Raise unless it is a dictionary with the `keys` of an optimizer's `state_dict`."""
    if not (isinstance(saved, dict) and set(keys) <= saved.keys()):
        found = f"the keys {list(saved)[:5]}" if isinstance(saved, dict) else type(saved).__name__
        raise ValueError(
            f"load_state_dict needs what an optimizer's state_dict() returned, got {found}. Read "
            "a file with torch.load first, and pass the optimizer's entry of it."
        )


def check_version(version: object) -> None:
    """Raise unless this release reads that format."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The checkpoint has format version {version!r}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torch_spiral to a newer release."
        )
