/* Handing each message to the module that it is for. */
#ifndef COPSE_CORE_PEER_DISPATCH_H
#define COPSE_CORE_PEER_DISPATCH_H

#include "copse/core/util/base.h"

struct peer;

/* `direct` says that it came over a link, and was not relayed. -EPROTO if it is malformed or breaks the
 * protocol. */
int dispatch_message(struct peer *peer, peer_id from, struct buffer *bytes, bool direct);

/* The same for the riders of a heartbeat. */
int dispatch_riders(struct peer *peer, peer_id from, struct slice riders);

#endif
