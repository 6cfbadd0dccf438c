void ${name}_reset(${name}_state *state)
{
    state->memory = 0;
}

int ${name}_step(${name}_state *state, const double *measurement, double *input)
{
    if (!measurement || !all_finite(measurement, MEASUREMENTS))
        return ${NAME}_BAD_MEASUREMENT;
    const double *chosen = policy(measurement, &state->memory);
    if (!chosen)
        return ${NAME}_OUT_OF_DOMAIN;
    for (int j = 0; j < INPUTS; j++)
        input[j] = chosen[j];
    return ${NAME}_OK;
}
