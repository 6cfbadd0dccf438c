/* The nominal model is the plant's. */
static void next_nominal(const double *x, const double *u, double *next)
{
    moved(x, u, next);
}

