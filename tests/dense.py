"""The formulas of Idier et al., transcribed with dense matrices."""

import numpy as np
from scipy import fft

from napari_speckle._optics.model import Grid


def circulant(response):
    size, axes = response.size, tuple(range(1, response.ndim + 1))
    impulses = np.eye(size).reshape(size, *response.shape)
    return fft.ifftn(fft.fftn(impulses, axes=axes) * response, axes=axes).reshape(size, size).T


def dense_operators(model, shape):
    grid = Grid(shape, model.voxel_nm)
    transfer = model.transfer(grid)
    if len(shape) == 3:  # a volume's PSF is scaled so that its focal plane sums to 1
        transfer = transfer / abs(fft.ifftn(transfer)[0].sum())
    pair = circulant(transfer), circulant(model.illumination.spectrum(grid))
    return pair if model.signal.parts == 2 else tuple(matrix.real for matrix in pair)


def dense_criterion(model, sample, frames, noise, beta):
    blur, speckle = dense_operators(model, sample.shape)
    rho, data, level = sample.ravel(), frames.reshape(len(frames), -1), model.illumination.mean
    mean = data.mean(axis=0) * level
    measured = (data - mean).T @ (data - mean).conj() / len(data)
    modelled = (blur * rho) @ speckle @ (blur * rho).conj().T + noise * np.eye(rho.size)
    delta = mean - level * blur @ rho
    inverse = np.linalg.inv(modelled)
    omega = inverse @ blur
    cost = (
        np.trace(inverse @ measured)
        + delta.conj() @ inverse @ delta
        + np.linalg.slogdet(modelled)[1]
    )
    inner = omega.conj().T @ (measured - modelled + np.outer(delta, delta.conj())) @ omega
    gradient = -(inner * speckle.T) @ rho - level * omega.conj().T @ delta
    weight = 2 if model.signal.parts == 2 else 1
    return weight * cost.real / 2 + beta / 2 * rho @ rho, (
        weight * gradient.real + beta * rho
    ).reshape(sample.shape)
