"""Applied models, written as their users would write them. Each has a mild and a strong change."""

from . import multilevel, single_level

MODELS = {build.__name__: build for build in (*multilevel.MODELS, *single_level.MODELS)}
