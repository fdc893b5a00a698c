/* Asks the KDC for uncached service tickets for some seconds, and prints how many it got. */
#include <krb5.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int count, char **arguments) {
    krb5_context context;
    krb5_ccache on_disk, cache;
    krb5_creds wanted = {0}, *ticket;
    if (count != 3 || krb5_init_context(&context) || krb5_cc_default(context, &on_disk) ||
        krb5_cc_get_principal(context, on_disk, &wanted.client) ||
        krb5_cc_new_unique(context, "MEMORY", NULL, &cache) ||
        krb5_cc_initialize(context, cache, wanted.client) ||
        krb5_cc_copy_creds(context, on_disk, cache) ||
        krb5_parse_name(context, arguments[1], &wanted.server))
        return 2;

    long tickets = 0;
    for (double end = now() + atof(arguments[2]); now() < end; tickets++) {
        if (krb5_get_credentials(context, KRB5_GC_NO_STORE, cache, &wanted, &ticket))
            return 1;
        krb5_free_creds(context, ticket);
    }
    printf("%ld\n", tickets);
    return 0;
}
