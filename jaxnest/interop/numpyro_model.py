"""NumPyro models as jaxnest models."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest.interop.numpyro_sites import is_outside_support, parameter_faults, without_mask
from jaxnest.model.data import as_data, from_data
from jaxnest.model.model import Model, explain_tracing_errors
from jaxnest.model.priors.base import Static
from jaxnest.model.priors.from_numpyro import cube_shape, quantile, set_shapes, shapes_of
from jaxnest.model.traced_prior import point_like
from jaxnest.numerics.normal import normal_quantile
from jaxnest.numerics.staging import is_traced
from jaxnest.numerics.switches import own_switches
from jaxnest.numerics.validation import import_extra
from jaxnest.priors import UnitCube

# Gets the name and the distribution of each latent site, before its draw.
_Visitor = Callable[[str, Any], None]


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _check_site(site: dict[str, Any]) -> None:
    problem = None
    if site["type"] == "param":
        problem = "is a numpyro.param. Give it a prior, or pass its value as an argument"
    elif site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        problem = (
            "is a plate with subsampling. The evidence needs all the data: drop subsample_size"
        )
    elif site["type"] == "control_flow":
        problem = "uses NumPyro's scan or cond. Sample outside it, or use a Python loop"
    elif _is_latent(site) and site["scale"] is not None:
        problem = "has a scaled prior, which is not normalised. Scale only observed sites"
    if problem:
        raise ValueError(f"The site {site.get('name') or site['type']!r} {problem}.")


def _to_impute(site: dict[str, Any]) -> tuple[Any, Any]:
    """Its distribution, and for the latent half of an `obs_mask`, where the data are missing."""
    distribution, mask = without_mask(site["fn"])
    if mask is None or not site["name"].endswith("_unobserved"):
        return site["fn"], None
    return distribution, jnp.broadcast_to(mask, distribution.batch_shape)


def _scattered(take: Callable[[int], Array], missing: Array, count: int, shape: tuple) -> Array:
    """NaN if the data have been edited so that more are missing."""
    z = jnp.zeros(shape).reshape(missing.size, -1)
    (places,) = jnp.nonzero(missing.ravel(), size=count, fill_value=missing.size)
    z = z.at[places].set(take(count * z.shape[1]).reshape(count, z.shape[1]), mode="drop")
    return jnp.where(jnp.sum(missing) > count, jnp.nan, z).reshape(shape)


@dataclass(frozen=True)
class _Program:
    """Compares by its function, so that new data for the same function compiles nothing."""

    fn: Static
    keywords: tuple[str, ...]
    num_missing: tuple[tuple[str, int], ...] = ()
    """For the sites of an `obs_mask`. Only the missing observations take axes of the cube."""
    has_traced_shapes: bool = False

    def trace(self, draw: Callable[[dict[str, Any]], Any], args: tuple) -> dict[str, Any]:
        """Run the model with `draw` giving the value of each latent site."""
        numpyro = import_extra("numpyro", "numpyro")

        class Substitute(numpyro.primitives.Messenger):  # type: ignore[name-defined]
            def process_message(self, site: dict[str, Any]) -> None:
                _check_site(site)
                if _is_latent(site) and site["value"] is None:
                    site["value"] = draw(site)

        split = len(args) - len(self.keywords)
        traced = numpyro.handlers.trace(Substitute(self.fn.value))
        return traced.get_trace(*args[:split], **dict(zip(self.keywords, args[split:])))

    def transform(
        self, take: Callable[[int], Array], args: tuple, visit: _Visitor = lambda *_: None
    ) -> dict[str, Any]:
        """The latent and deterministic sites. `take(n)` gives the next n normal numbers."""

        def draw(site: dict[str, Any]) -> Array:
            distribution, missing = _to_impute(site)
            visit(site["name"], distribution)
            shape = cube_shape(distribution, distribution.shape(site["kwargs"]["sample_shape"]))
            if (count := dict(self.num_missing).get(site["name"])) is None:
                z = take(math.prod(shape)).reshape(shape)
            else:
                z = _scattered(take, missing, count, shape)
            try:
                return quantile(distribution, z)
            except NotImplementedError as error:
                raise ValueError(
                    f"The site {site['name']!r} cannot be sampled: {error}. Give it a proper "
                    "prior, or build it from simpler sites and numpyro.deterministic."
                ) from None

        sites = self.trace(draw, args).values()
        return {
            s["name"]: s["value"] for s in sites if _is_latent(s) or s["type"] == "deterministic"
        }

    def __call__(self, params: dict[str, Any], *args: Any) -> Array:
        """NaN where a latent site has no valid distribution."""
        total = jnp.zeros(())
        for site in self.trace(lambda site: params[site["name"]], args).values():
            if _is_latent(site):
                for is_faulty, _ in parameter_faults(site["fn"]):
                    total += jnp.where(is_faulty, jnp.nan, 0)
            elif site["type"] == "sample":
                scale = 1 if site["scale"] is None else site["scale"]
                terms = scale * site["fn"].log_prob(site["value"])
                total += jnp.sum(
                    jnp.where(is_outside_support(site["fn"], site["value"]), -jnp.inf, terms)
                )
        return total


@jax.tree_util.register_pytree_with_keys_class
class _NumPyroModel(Model):
    """Its prior may depend on the data, so the transform is part of the program."""

    log_likelihood: _Program

    @property
    def _normal_axes(self) -> tuple[bool, ...]:
        return (True,) * self.ndim

    def transform(self, u: Array) -> Any:
        return self._from_native(normal_quantile(jnp.asarray(u)))

    def _from_native(self, z: Array, visit: _Visitor = lambda *_: None) -> Any:
        used = 0

        def take(count: int) -> Array:
            nonlocal used
            used += count
            if used > len(z):
                raise ValueError(
                    "These data give the model more parameters. Call from_numpyro anew."
                )
            return z[used - count : used]

        return self.log_likelihood.transform(take, from_data(self.args), visit)

    def _from_native_as(self, known: Self, point: Array) -> Any:
        shapes = known._fixed_shapes() if self.log_likelihood.has_traced_shapes else {}
        return self._from_native(point, lambda name, d: set_shapes(d, shapes.get(name, {})))

    def _fixed_shapes(self) -> dict[str, dict[str, Any]]:
        """Those that depend on no parameter, such as `jnp.ones(3)`, which a plain trace hides."""
        shapes: dict[str, dict[str, Any]] = {}

        def note(name: str, distribution: Any) -> None:
            if not is_traced(shapes_of(distribution)):
                shapes[name] = shapes_of(distribution)

        def run(z: Array) -> None:
            with jax.ensure_compile_time_eval():
                self._from_native(z, note)

        with suppress(Exception):  # not all of JAX works in that mode; such a site gets no table
            jax.eval_shape(run, point_like(self))
        return shapes

    def _log_density(self, params: Any, point: Array) -> Any:
        sites = self.log_likelihood.trace(lambda site: params[site["name"]], from_data(self.args))
        return sum(jnp.sum(s["fn"].log_prob(s["value"])) for s in sites.values() if _is_latent(s))

    def _invalid_part(self) -> str | None:
        with import_extra("numpyro", "numpyro").validation_enabled(False):
            params, args = self.transform(jnp.full(self.ndim, 0.6)), from_data(self.args)
            sites = self.log_likelihood.trace(lambda site: params[site["name"]], args)
        for site in sites.values():
            for is_faulty, wording in (
                parameter_faults(site["fn"]) if site["type"] == "sample" else ()
            ):
                if is_faulty:
                    return f"At the site {site['name']!r}, {wording}. Check the model's arguments."
        return None


def _survey(program: _Program, data: tuple) -> tuple[int, dict[str, bool]]:
    """The number of axes, and for each latent site whether it has a shape that is traced."""
    sizes, sites = [], {}

    def take(count: int) -> Array:
        sizes.append(count)
        return jnp.zeros(count)

    def visit(name: str, distribution: Any) -> None:
        sites[name] = is_traced(shapes_of(distribution))

    jax.eval_shape(lambda data: program.transform(take, from_data(data), visit), data)
    return sum(sizes), sites


def _count_missing(program: _Program, data: tuple) -> tuple[tuple[str, int], ...]:
    """A mask that is traced, or that depends on a parameter, may hide every observation."""
    counts = {}

    def note(params: dict[str, Any]) -> None:
        with jax.ensure_compile_time_eval():
            sites = program.trace(lambda site: params[site["name"]], from_data(data))
            for name, site in sites.items():
                missing = _to_impute(site)[1] if _is_latent(site) else None
                if missing is not None and not is_traced(missing):
                    counts[name] = int(missing.sum())

    jax.eval_shape(lambda: note(program.transform(jnp.zeros, from_data(data))))
    return tuple(counts.items())


@own_switches()
def from_numpyro(model_fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Model:
    """A `Model` from a NumPyro model and the arguments to call it with.

    Observed sites and factors make the likelihood. The samples are a dict of the latent and the
    deterministic sites. Python ints and bools stay constants, as they may set a plate's size. The
    model's `args` are the positional arguments, then the keyword ones.
    """
    import_extra("numpyro", "numpyro")
    program = _Program(Static(model_fn), tuple(kwargs))
    data = tuple(Static(x) if isinstance(x, int) else x for x in (*args, *kwargs.values()))
    with explain_tracing_errors("NumPyro model"):
        ndim, sites = _survey(program, as_data(data))
        if any(name.endswith("_unobserved") for name in sites):
            program = replace(program, num_missing=_count_missing(program, as_data(data)))
            ndim = _survey(program, as_data(data))[0]
    if not ndim:
        raise ValueError("The NumPyro model has no latent sample site, so there is no prior.")
    program = replace(program, has_traced_shapes=any(sites.values()))
    return _NumPyroModel(program, UnitCube(ndim), data)
