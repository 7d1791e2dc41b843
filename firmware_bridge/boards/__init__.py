"""From a rig file to firmware on a board: adapt, build, flash, or export for another board."""

from typing import TYPE_CHECKING

from offline.lazy import lazy_exports

if TYPE_CHECKING:
    from firmware_bridge.boards.adapt import adapt_to_board, adapt_to_export, adapt_to_rig, describe_adaptation
    from firmware_bridge.boards.export import export_arduino_library, export_c_project
    from firmware_bridge.boards.flash import Flashed, flash_image
    from firmware_bridge.boards.image import Image, build_image

DEFAULT_BOARD = "nucleo-f446re"
BOARDS = (DEFAULT_BOARD,)
FLASH_METHODS = ("drive", "st-flash", "openocd", "pyocd")

__all__ = [
    "BOARDS",
    "DEFAULT_BOARD",
    "FLASH_METHODS",
    "Flashed",
    "Image",
    "adapt_to_board",
    "adapt_to_export",
    "adapt_to_rig",
    "build_image",
    "describe_adaptation",
    "export_arduino_library",
    "export_c_project",
    "flash_image",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "Flashed": "flash",
        "Image": "image",
        "adapt_to_board": "adapt",
        "adapt_to_export": "adapt",
        "adapt_to_rig": "adapt",
        "build_image": "image",
        "describe_adaptation": "adapt",
        "export_arduino_library": "export",
        "export_c_project": "export",
        "flash_image": "flash",
    },
)
