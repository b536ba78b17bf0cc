"""Simulated heads, and what may befall a real one."""

import nibabel
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation


def disturbed(image, seed=0):
    """Turned by 10° in its voxels, resampled, shaded by ±20 %, and with 3 % of Rician noise."""
    generator = np.random.default_rng(seed)
    data = image.get_fdata(dtype=np.float32)
    axis = generator.normal(size=3)
    turn = Rotation.from_rotvec(np.radians(10) * axis / np.linalg.norm(axis)).as_matrix()
    centre = np.array(data.shape) / 2
    data = ndimage.affine_transform(data, turn, centre - turn @ centre, order=1)
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in data.shape), indexing="ij", sparse=True)
    data *= 1 + 0.1 * np.sin(2 * x + 1) + 0.1 * np.sin(2 * (y + z))
    noise = generator.normal(0, 0.03 * np.quantile(data[data > 0], 0.9), (2, *data.shape))
    return nibabel.Nifti1Image(np.hypot(data + noise[0], noise[1]).astype(np.float32), image.affine)


SIDES = {"left": np.array([-19.0, 0, 0]), "right": np.array([19.0, 0, 0])}
WHITE_RADIUS = 13.0


def two_balls(thickness, csf=1.0, gray=2.0, white=3.0):
    """Balls of white matter in shells of gray, blurred as by a scanner. Gives voxels and affine."""
    affine = np.eye(4)
    affine[:3, 3] = -42, -23, -23
    points = np.moveaxis(np.indices((85, 47, 47)), 0, -1) + affine[:3, 3]
    radius = np.min([np.linalg.norm(points - centre, axis=-1) for centre in SIDES.values()], axis=0)
    inner, outer = (
        np.clip(edge - radius + 0.5, 0, 1) for edge in WHITE_RADIUS + np.r_[0, thickness]
    )
    data = csf + (gray - csf) * outer + (white - gray) * inner
    return ndimage.gaussian_filter(data, 0.7).astype(np.float32), affine


def standard_head(csf, gray, white, to_scanner, voxel=1.5):
    """The template's tissues with this contrast, placed by an affine. Gives voxels and affine."""
    from morpho.t1.template import template

    brain = template()
    data = brain.mask * csf + brain.gray * (gray - csf) + brain.white * (white - csf)
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[:3, 3] = to_scanner[:3, :3] @ [0, -18, 8] + to_scanner[:3, 3] - 105
    mapping = np.linalg.inv(to_scanner @ brain.image.affine) @ affine
    return ndimage.affine_transform(data, mapping, 0, (round(210 / voxel),) * 3, order=1), affine
