/* sum plus the given row of a matrix times a vector, added up from the left. */
static double plus_row(double sum, const double *matrix, int row, const double *vector, int size)
{
    for (int k = 0; k < size; k++)
        sum += product(matrix[row * size + k], vector[k]);
    return sum;
}

/* Row i of A x + B u + offset. */
static double predicted(int i, const double *x, const double *u)
{
    return plus_row(plus_row(0, PLANT_A, i, x, STATES), PLANT_B, i, u, INPUTS) + OFFSET[i];
}

