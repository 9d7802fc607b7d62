"""One step of the trust-region method: propose a point, then judge what was found there."""
