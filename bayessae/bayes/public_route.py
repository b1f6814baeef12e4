"""Compile a blueprint by nutpie's public interface. Importing this imports PyMC.

It compiles the whole model again for every fit, so it is used only where the route of `native.py` fails.
"""

from typing import TYPE_CHECKING, Any

import nutpie

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.compiling import compiler_settings, users_coords, users_dims
from bayessae.numerics.arrays import Array

if TYPE_CHECKING:
    import xarray as xr


class PublicTarget:
    """A blueprint's posterior, with the methods and the attributes of `CompiledTarget`."""

    def __init__(self, blueprint: Blueprint) -> None:
        with compiler_settings():
            model = blueprint.model()
            self.dims = users_dims(model)
            self.coords = users_coords(model, self.dims)
            self._keep = (*blueprint.keep, *self.dims)
            for name, labels in list(model.coords.items()):
                if labels is not None:  # nutpie takes only some types of label, and needs none.
                    model.set_dim(name, len(labels), range(len(labels)))
            start = {
                model.rvs_to_values[variable].name: blueprint.start[variable.name]
                for variable in model.free_RVs
                if variable.name in blueprint.start
            }
            self._compiled = nutpie.compile_pymc_model(model, var_names=self._keep, initial_points=start)

    def for_nutpie(self) -> Any:
        return self._compiled

    def variables(self, posterior: "xr.Dataset") -> dict[str, Array]:
        """Return the blueprint's kept variables at each of nutpie's draws, one chain after another."""
        draws = posterior.sizes["chain"] * posterior.sizes["draw"]
        kept = {name: posterior[name].to_numpy() for name in self._keep}
        return {name: values.reshape(draws, *values.shape[2:]) for name, values in kept.items()}
