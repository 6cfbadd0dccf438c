static long ${name}_at(long index)
{
    long low = 0, high = ${count}L;
    while (high - low > 1) {
        const long middle = low + (high - low) / 2;
        if ((long)${NAME}_STARTS[middle] <= index)
            low = middle;
        else
            high = middle;
    }
    return (long)${NAME}_VALUES[low];
}
