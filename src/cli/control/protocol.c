/* Implements the control socket's address and the framing of its messages. */
#include "cli/control/protocol.h"

#include "cli/common/text.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

struct sockaddr_un control_address(int directory)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};

	snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d/" CONTROL_SOCKET_NAME,
		 directory);
	return address;
}

char *control_line(json_t *message)
{
	char *json = json_dumps(message, JSON_COMPACT);

	if (!json)
		abort();
	char *line = text_format("%s\n", json);

	free(json);
	json_decref(message);
	return line;
}
