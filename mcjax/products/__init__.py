"""Normalising constants and rare events to a relative precision, at a stated confidence.

The methods are from Niemiro and Pokarowski, "Fixed precision MCMC estimation by median of products
of averages". `median` has the median trick and the i.i.d. planners, and `mse` the error bounds.
"""

from mcjax.io.edges import Graph, read_edges
from mcjax.products import median, mse
from mcjax.products.constants import Constants, exact_constants
from mcjax.products.density import DensityOfStates, density_of_states
from mcjax.products.factors import Factor, Family
from mcjax.products.goal import BudgetError
from mcjax.products.means import estimate_mean
from mcjax.products.partition import partition_function
from mcjax.products.plans import Plan, plan_product
from mcjax.products.product import estimate_product
from mcjax.products.result import PartitionFunction, Product

__all__ = [
    "BudgetError",
    "Constants",
    "DensityOfStates",
    "Factor",
    "Family",
    "Graph",
    "PartitionFunction",
    "Plan",
    "Product",
    "density_of_states",
    "estimate_mean",
    "estimate_product",
    "exact_constants",
    "median",
    "mse",
    "partition_function",
    "plan_product",
    "read_edges",
]
