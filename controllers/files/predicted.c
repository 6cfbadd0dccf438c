/* Row i of A x + B u + offset. */
static double predicted(int i, const double *x, const double *u)
{
    return plus_row(plus_row(0, PLANT_A, i, x, STATES), PLANT_B, i, u, INPUTS) + OFFSET[i];
}

