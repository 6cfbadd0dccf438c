/* The nominal model, rounded to its lattice. */
static void next_nominal(const double *x, const double *u, double *next)
{
    moved(x, u, next);
    for (int i = 0; i < STATES; i++)
        if (LATTICE[i] > 0)
            next[i] = floor(next[i] / LATTICE[i] + 0.5) * LATTICE[i];
}

