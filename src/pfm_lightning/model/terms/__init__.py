"""The terms of the mean and the spread. To add one, put a `Term` in a module of this package."""

import importlib
import pkgutil

from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.terms.interface import Target, Term, Terms


def known_terms() -> dict[str, type[Term]]:
    """All that this release has, by name and in its order."""
    modules = [
        importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)
    ]
    classes = (
        item for module in modules for item in vars(module).values() if isinstance(item, type)
    )
    found = {
        kind.name: kind for kind in classes if issubclass(kind, Term) and hasattr(kind, "name")
    }
    return dict(sorted(found.items()))


def terms_of(shape: Architecture, basis_orders: int, *targets: Target) -> Terms:
    """Those of a model's terms that add to `targets`."""
    known = known_terms()
    kinds = (known[name] for name in shape.terms)
    return Terms([kind(shape, basis_orders) for kind in kinds if kind.target in targets])
