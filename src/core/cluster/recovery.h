/* `copse recover`: founding a new council after a majority is lost for good. */
#ifndef COPSE_CORE_CLUSTER_RECOVERY_H
#define COPSE_CORE_CLUSTER_RECOVERY_H

#include <stdbool.h>
#include <stdint.h>

#endif
