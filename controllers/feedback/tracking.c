#define HAS_RATE ${has_rate}

#if HAS_RATE
/* Input j, unless it is too far from the last. The step that is then taken is a few last places
 * short, so that no rounding carries it past the rate. */
static double within_rate(int j, double wanted, double last)
{
    const double change = wanted - last;
    double stride = RATE[j] - product(0x1p-51, last < 0 ? -last : last) - product(0x1p-51, RATE[j]);
    if (!(change > RATE[j] || change < -RATE[j]) || RATE[j] == DBL_MAX)
        return wanted;
    stride = stride > 0 ? stride : 0;
    return change > 0 ? last + stride : last - stride;
}
#endif

void ${name}_reset(${name}_state *state)
{
#if HAS_RATE
    for (int j = 0; j < INPUTS; j++)
        state->last[j] = FIRST[j];
#endif
    state->node = state->gain = 0;
    for (int i = 0; i < STATES; i++)
        state->estimate[i] = START[i];
}

int ${name}_step(${name}_state *state, const double *measurement, double *input)
{
    double innovation[MEASUREMENTS], gap[STATES], u[INPUTS], estimate[STATES];
    const long node = state->node, gain = state->gain;
    if (measurement && !all_finite(measurement, MEASUREMENTS))
        return ${NAME}_BAD_MEASUREMENT;
    if (node < 0 || node >= ${nodes}L || gain < 0 || gain >= ${gains}L)
        return ${NAME}_OUT_OF_DOMAIN;
    const long model = ${model}; /* a linear plant has one for all nodes */
    const double *A = &MODEL_A[model * STATES * STATES], *B = &MODEL_B[model * STATES * INPUTS];
    const double *C = &MODEL_C[model * MEASUREMENTS * STATES];
    const double *offset = &MODEL_OFFSET[model * STATES], *bias = &MODEL_BIAS[model * MEASUREMENTS];
    const double *K = &GAIN_K[model * INPUTS * STATES];
    const double *M = &GAIN_M[gain * STATES * MEASUREMENTS];
    const double *L = &GAIN_L[gain * STATES * MEASUREMENTS];

    /* The interface: u = u_bar + K (x_bar - x_hat), with x_hat corrected by this measurement. */
    for (int k = 0; k < MEASUREMENTS; k++)
        innovation[k] =
            measurement ? measurement[k] - (plus_row(0, C, k, state->estimate, STATES) + bias[k]) : 0;
    for (int i = 0; i < STATES; i++)
        gap[i] = RUN_X[node * STATES + i] -
                 (state->estimate[i] + plus_row(0, M, i, innovation, MEASUREMENTS));
    for (int j = 0; j < INPUTS; j++)
        u[j] = saturated(j, RUN_U[node * INPUTS + j] + plus_row(0, K, j, gap, STATES));
#if HAS_RATE
    for (int j = 0; j < INPUTS; j++)
        u[j] = within_rate(j, u[j], state->last[j]);
#endif

    /* The observer. */
    for (int i = 0; i < STATES; i++)
        estimate[i] = plus_row(plus_row(0, A, i, state->estimate, STATES), B, i, u, INPUTS) +
                      offset[i] + plus_row(0, L, i, innovation, MEASUREMENTS);
    if (!all_finite(u, INPUTS) || !all_finite(estimate, STATES))
        return ${NAME}_BAD_MEASUREMENT;

    state->node = node + 1 < ${nodes}L ? node + 1 : ${loop}L;
    state->gain = gain + 1 < ${gains}L ? gain + 1 : ${gain_loop}L;
    for (int i = 0; i < STATES; i++)
        state->estimate[i] = estimate[i];
    for (int j = 0; j < INPUTS; j++)
        input[j] = u[j];
#if HAS_RATE
    for (int j = 0; j < INPUTS; j++)
        state->last[j] = u[j];
#endif
    return ${NAME}_OK;
}
