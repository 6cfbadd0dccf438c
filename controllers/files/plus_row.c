/* sum plus the given row of a matrix times a vector, added up from the left. */
static double plus_row(double sum, const double *matrix, int row, const double *vector, int size)
{
    for (int k = 0; k < size; k++)
        sum += product(matrix[row * size + k], vector[k]);
    return sum;
}

