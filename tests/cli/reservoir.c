/* A linear reservoir. It fails when the rate is high, and hangs in a corner of the inputs. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int main(int argc, char **argv) {
    double rate = atof(argv[1]), inflow, storage;
    FILE *settings = fopen("settings.txt", "r");
    if (argc != 3 || !settings || fscanf(settings, "inflow %lf storage %lf", &inflow, &storage) != 2)
        return 2;
    if (rate > 0.49) {
        fprintf(stderr, "unstable at rate %g\n", rate);
        return 1;
    }
    if (rate + inflow + storage == atof(argv[2]))
        sleep(600);
    FILE *flows = fopen("flows.txt", "w");
    for (int day = 0; day < 12; day++) {
        storage += inflow - rate * storage;
        fprintf(flows, "%.17g\n", rate * storage);
    }
    return fclose(flows);
}
