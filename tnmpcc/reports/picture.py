"""A figure that shows in a notebook without pyplot. This module needs matplotlib."""

import io

from matplotlib.figure import Figure


class Picture(Figure):
    """A figure that belongs to no window."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()
