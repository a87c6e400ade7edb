"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.families._counts import overdispersion_loglik
from jaxreg.families._family import Terms
from jaxreg.families._links import with_slope
from jaxreg.families._names import as_family, as_link, name_of

__all__ = ["Terms", "as_family", "as_link", "name_of", "overdispersion_loglik", "with_slope"]
