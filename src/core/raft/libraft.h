/* libraft's header, with the names that version 0.22 gives to the types of message. */
#ifndef COPSE_CORE_RAFT_LIBRAFT_H
#define COPSE_CORE_RAFT_LIBRAFT_H

#include <stdint.h> /* Version 0.15 of raft.h needs it. */

#include <raft.h>

#ifndef RAFT_VERSION_NUMBER
#define RAFT_APPEND_ENTRIES RAFT_IO_APPEND_ENTRIES
#define RAFT_APPEND_ENTRIES_RESULT RAFT_IO_APPEND_ENTRIES_RESULT
#define RAFT_REQUEST_VOTE RAFT_IO_REQUEST_VOTE
#define RAFT_REQUEST_VOTE_RESULT RAFT_IO_REQUEST_VOTE_RESULT
#define RAFT_INSTALL_SNAPSHOT RAFT_IO_INSTALL_SNAPSHOT
#define RAFT_TIMEOUT_NOW RAFT_IO_TIMEOUT_NOW
#endif

#endif
