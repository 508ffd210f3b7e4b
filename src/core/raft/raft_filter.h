/* The faults that libraft 0.15 and 0.22 share, worked around by amending, answering or dropping messages. */
#ifndef COPSE_CORE_RAFT_RAFT_FILTER_H
#define COPSE_CORE_RAFT_RAFT_FILTER_H

#include "core/raft/raft_adapter.h"

/* Whether the server may see a message. This may amend the message, answer it, or restart the server. */
bool raft_filter_admit(struct raft_adapter *adapter, struct raft_host *host, struct raft_message *message);

#endif
