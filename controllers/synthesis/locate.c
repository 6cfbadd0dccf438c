/* The cell that holds x, or -1. */
static long locate(const double *x)
{
    long cell = 0;
    for (int axis = 0; axis < $axes; axis++) {
        double offset = x[axis] - LOWER[axis] + HALF_WIDTH[axis] + SLACK[axis];
        if (PERIOD[axis] > 0) {
            const double turns = offset / PERIOD[axis];
            if (!(turns > -$max_turns && turns < $max_turns))
                return -1;
            const long whole = (long)turns - ((double)(long)turns > turns);
            offset -= product(PERIOD[axis], (double)whole);
            if (offset < 0)
                offset = 0;
        }
        if (!(offset >= 0 && offset <= EXTENT[axis]))
            return -1;
        const long last = (long)SHAPE[axis] - 1;
        const double position = offset / STEP[axis];
        cell = cell * (last + 1) + (position < (double)last ? (long)position : last);
    }
    return cell;
}

