"""Longitudes and latitudes to a plane, on which areas keep their sizes."""

from collections.abc import Callable

import numpy as np

from bayessae.numerics.arrays import Array

_FARTHEST_COSINE = -0.2  # of a point's angle from the centre: past about 100°, Lambert's projection bends shapes badly


def projection_for(points: Array, centres: Array) -> Callable[[Array], Array]:
    """Return Lambert's azimuthal projection about the ``centres``, or Hammer's for most of the globe.

    Both work on the sphere, where longitude 180 is nothing special. Coordinates that are not degrees stay as they are.
    """
    if not (np.abs(points).max(axis=0) <= (360, 90)).all():
        return np.asarray
    x, y, z = _on_sphere(centres).mean(axis=0)
    east = np.arctan2(y, x)
    north = np.arctan2(z, np.hypot(x, y))
    axes = _on_sphere(np.degrees([[east + np.pi / 2, 0], [east, north + np.pi / 2], [east, north]]))
    if (_on_sphere(points) @ axes[2]).min() < _FARTHEST_COSINE:
        return _hammer

    def lambert(degrees: Array) -> Array:
        turned = _on_sphere(degrees) @ axes.T
        return turned[:, :2] * np.sqrt(2 / np.maximum(1 + turned[:, 2:], 1e-9))

    return lambert


def insets(centres: Array) -> list[tuple[Array, float]]:
    """On a map of the whole United States, return which ``centres`` are in Alaska and in Hawaii, with a scale for each.

    In their true places they would leave the other states a quarter of the page.
    """
    east = centres[:, 0] - 360 * (centres[:, 0] > 0)
    north = centres[:, 1]
    rest = (east > -125) & (east < -64) & (north > 17) & (north < 49.5)
    alaska = (east > -190) & (east < -130) & (north > 51) & (north < 72)
    hawaii = (east > -161) & (east < -154) & (north > 18) & (north < 23)
    if not (rest | alaska | hawaii).all() or not rest.any() or np.ptp(east[rest]) < 45:
        return []
    return [(members, scale) for members, scale in ((alaska, 0.35), (hawaii, 1.0)) if members.any()]


def _on_sphere(degrees: Array) -> Array:
    """Map longitudes and latitudes, shaped (points, 2), to unit vectors."""
    east, north = np.radians(degrees).T
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def _hammer(degrees: Array) -> Array:
    """Hammer's projection is Lambert's of half the longitude, stretched to twice the width."""
    x, y, z = _on_sphere(degrees * (0.5, 1)).T
    return np.column_stack([2 * y, z]) / np.sqrt(np.maximum(1 + x, 1e-9))[:, None]
