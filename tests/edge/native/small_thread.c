/* Usage: small_thread BUNDLE STACK_BYTES
 * In a thread with that much stack, it opens an hourly bundle on each instruction set and in each precision. Opening
 * replays the bundle's probe, which is a whole forecast whose outputs must be those that export recorded. */
#include <celltide.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

static void *open_in_every_way(void *path) {
    for (size_t i = 0; ct_isa_name(i); i++) {
        for (ct_precision precision = CT_PRECISION_FP32; precision <= CT_PRECISION_INT8; precision++) {
            ct_options options = {.precision = precision, .isa = ct_isa_name(i), .step = 3600};
            ct_error error;
            ct_model *model = ct_open_file(path, &options, &error);
            if (!model) {
                fputs(error.message, stderr);
                exit(1);
            }
            ct_close(model);
        }
        puts(ct_isa_name(i));
    }
    return NULL;
}

int main(int argc, char **argv) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    if (argc != 3 || pthread_attr_setstacksize(&attributes, (size_t)atol(argv[2])) != 0) {
        return 2;
    }
    pthread_t thread;
    if (pthread_create(&thread, &attributes, open_in_every_way, argv[1]) != 0) {
        return 2;
    }
    return pthread_join(thread, NULL);
}
