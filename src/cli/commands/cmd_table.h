/* Declares every subcommand for the table in main.c. Each is defined in its own cmd_NAME.c. */
#ifndef COPSE_CLI_COMMANDS_CMD_TABLE_H
#define COPSE_CLI_COMMANDS_CMD_TABLE_H

#include "cli/common/subcommand.h"

extern const struct subcommand subcommand_mount, subcommand_invite, subcommand_umount, subcommand_status,
	subcommand_tree, subcommand_peers, subcommand_wait, subcommand_watch, subcommand_pin,
	subcommand_remove, subcommand_recover, subcommand_scrub, subcommand_export;

#endif
