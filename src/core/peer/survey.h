/* Answering another peer's survey of a file's replicas. */
#ifndef COPSE_CORE_PEER_SURVEY_H
#define COPSE_CORE_PEER_SURVEY_H

#include "core/proto/message.h"

struct peer;

/* Answer a MESSAGE_GET_REPORT. */
void survey_answer(struct peer *peer, peer_id from, const struct message *message);

#endif
