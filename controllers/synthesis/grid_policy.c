/* The state-feedback law: the input for x, or 0 if there is none. Advances *memory. */
static const double *policy(const double *x, int *memory)
{
    const long cell = locate(x);
    if (cell < 0 || *memory < $least_memory || *memory >= $modes)
        return 0;
    const long row = *memory < 0 ? $modes : *memory;
    const long choice = choice_at(row * ${cells}L + cell);
    if (choice == 0)
        return 0;
    if (*memory >= 0)
        *memory = (int)successor_at(row * ${letters}L + letter_at(cell)) - 2;
    return &CHOICES[(choice - 1) * $inputs];
}

