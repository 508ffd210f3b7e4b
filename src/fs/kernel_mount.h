/* Mounts and unmounts a FUSE session, with Copse's options and with errors that say what to do. */
#ifndef COPSE_FS_KERNEL_MOUNT_H
#define COPSE_FS_KERNEL_MOUNT_H

#include "copse/fs/fs.h"

#include <fuse_lowlevel.h>

struct kernel_mount {
	struct fuse_session *session;
	int fuse_fd; /* The non-blocking descriptor of /dev/fuse. */
	char *mount_point;
	dev_t device_number; /* Of the mounted file system. */
	int abort_fd;        /* As in connection.h. */
};

int kernel_mount_open(struct kernel_mount *mount, const struct fs_options *options,
		      const struct fuse_lowlevel_ops *table, void *userdata, char error[FS_ERROR_MAX]);
/* Detach the mount, unless the mount point has come to show something else. */
void kernel_mount_close(struct kernel_mount *mount);

#endif
