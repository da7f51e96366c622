"""Types of settings that several problems share."""

from typing import Annotated

from pydantic import Field

from approx_mapi.config.validation import Real

MAX_COST = 1e12
Cost = Annotated[Real, Field(ge=0, le=MAX_COST)]
