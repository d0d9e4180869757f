from dar.inference.controls import Controls, affordable_controls

__all__ = ["Controls", "affordable_controls"]
