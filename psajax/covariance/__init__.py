"""This package holds the forms in which a search can store its covariance. `FORMS` maps `factorization` to them."""

from psajax.covariance.diagonal import Diagonal
from psajax.covariance.directions import Directions
from psajax.covariance.form import Covariance
from psajax.covariance.matrix import Cholesky, Symmetric

FORMS: dict[str, type[Covariance]] = {
    "cholesky": Cholesky,
    "symmetric": Symmetric,
    "diagonal": Diagonal,
    "low_rank": Directions,
}
