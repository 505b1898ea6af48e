"""The CPU's devices, which `JAX_PLATFORMS=cuda` takes away. JAX needs them to call Python."""

import jax


def require_cpu(feature: str) -> list[jax.Device]:
    """The local CPU devices. Without any, an error that names the feature and the remedy."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        platforms = _platforms()
        if not platforms or "cpu" in platforms.split(","):
            raise
        raise RuntimeError(
            f"{feature} needs JAX's CPU backend, which is switched off. Start Python with "
            f"JAX_PLATFORMS={platforms},cpu or with that variable unset"
        ) from None


def _platforms() -> str | None:
    return jax.config.values["jax_platforms"]
