/* Implements mounting through libfuse, and captures libfuse's error messages. */
#include "fs/kernel_mount.h"

#include "fs/connection.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define FUSE_DEVICE "/dev/fuse"
#define FUSE_CONFIGURATION "/etc/fuse.conf"
#define TEXT_MAX 256 /* Bytes. */

/* libfuse reports through one function for the whole process, and takes no context for it. */
static char fuse_error[TEXT_MAX];

static void capture_error(enum fuse_log_level level, const char *format, va_list arguments)
{
	size_t used = strlen(fuse_error);

	if (level <= FUSE_LOG_ERR)
		vsnprintf(fuse_error + used, sizeof(fuse_error) - used, format, arguments);
}

static void start_capturing_errors(void)
{
	fuse_error[0] = '\0';
	fuse_set_log_func(capture_error);
}

static const char *take_captured_error(void)
{
	const char prefix[] = "fuse: ";

	fuse_set_log_func(NULL);
	fuse_error[strcspn(fuse_error, "\n")] = '\0';
	return fuse_error + (strncmp(fuse_error, prefix, strlen(prefix)) ? 0 : strlen(prefix));
}

static bool may_allow_others(void)
{
	char line[TEXT_MAX], word[TEXT_MAX];
	bool allowed = geteuid() == 0;
	FILE *file = allowed ? NULL : fopen(FUSE_CONFIGURATION, "re");

	if (!file)
		return allowed;
	while (!allowed && fgets(line, sizeof(line), file))
		allowed = sscanf(line, "%255s", word) == 1 && !strcmp(word, "user_allow_other");
	fclose(file);
	return allowed;
}

/* libfuse itself adds nosuid and nodev, unless `extra` says otherwise. */
static struct fuse_session *new_session(const char *fsname, const char *extra,
					const struct fuse_lowlevel_ops *table, void *userdata,
					char error[FS_ERROR_MAX])
{
	struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
	struct fuse_session *session = NULL;
	char *source = allocate(sizeof("fsname=") + strlen(fsname)), *list = NULL;

	stpcpy(stpcpy(source, "fsname="), fsname);
	start_capturing_errors();
	if (!(extra && *extra && fuse_opt_add_opt(&list, extra)) &&
	    !fuse_opt_add_opt_escaped(&list, source) &&
	    !fuse_opt_add_opt(&list, "subtype=copse,default_permissions,noatime") &&
	    !(may_allow_others() && fuse_opt_add_opt(&list, "allow_other")) &&
	    !fuse_opt_add_arg(&arguments, "copse") && !fuse_opt_add_arg(&arguments, "-o") &&
	    !fuse_opt_add_arg(&arguments, list))
		session = fuse_session_new(&arguments, table, sizeof(*table), userdata);

	const char *cause = take_captured_error();

	if (!session)
		snprintf(error, FS_ERROR_MAX,
			 "%s\nsee 'copse mount --help' and mount.fuse3(8) for the options", cause);
	fuse_opt_free_args(&arguments);
	free(list);
	free(source);
	return session;
}

int fs_check_options(const char *fuse_options, char error[FS_ERROR_MAX])
{
	/* libfuse accepts max_read and mounts, but then ends the session at the kernel's first request. */
	if (!strncmp(fuse_options, "max_read=", strlen("max_read=")) || strstr(fuse_options, ",max_read=")) {
		snprintf(error, FS_ERROR_MAX, "-o max_read is not supported\nleave it out");
		return -EINVAL;
	}
	struct fuse_session *session =
		new_session("copse", fuse_options, &(struct fuse_lowlevel_ops){0}, NULL, error);

	if (!session)
		return -EINVAL;
	fuse_session_destroy(session);
	return 0;
}

/* The device number of the file system at `path`, or 0 if there is no such path. This sends the daemon no
 * request. */
static dev_t device_number_at(const char *path)
{
	struct statx found;

	if (statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, 0, &found) < 0)
		return 0;
	return makedev(found.stx_dev_major, found.stx_dev_minor);
}

static int mount_session(struct fuse_session *session, const char *mount_point, char error[FS_ERROR_MAX])
{
	if (access(FUSE_DEVICE, F_OK) < 0) {
		snprintf(error, FS_ERROR_MAX,
			 "there is no " FUSE_DEVICE
			 "\nrun 'modprobe fuse', or start the container with '--device " FUSE_DEVICE "'");
		return -ENODEV;
	}
	start_capturing_errors();

	int failed = fuse_session_mount(session, mount_point);
	const char *cause = take_captured_error();

	if (failed)
		snprintf(error, FS_ERROR_MAX,
			 "%s\ncheck that the fuse3 package is installed, and that you may write "
			 "to " FUSE_DEVICE " and to the mount point",
			 *cause ? cause : "fusermount3 refused");
	return failed ? -EPERM : 0;
}

int kernel_mount_open(struct kernel_mount *mount, const struct fs_options *options,
		      const struct fuse_lowlevel_ops *table, void *userdata, char error[FS_ERROR_MAX])
{
	struct fuse_session *session =
		new_session(options->fsname, options->fuse_options, table, userdata, error);

	if (!session)
		return -EINVAL;

	int result = mount_session(session, options->mount_point, error);

	if (result) {
		fuse_session_destroy(session);
		return result;
	}
	*mount = (struct kernel_mount){
		.session = session,
		.fuse_fd = fuse_session_fd(session),
		.mount_point = duplicate(options->mount_point, strlen(options->mount_point) + 1),
		.device_number = device_number_at(options->mount_point),
	};
	mount->abort_fd = connection_open_abort_file(mount->device_number);
	fcntl(mount->fuse_fd, F_SETFL, fcntl(mount->fuse_fd, F_GETFL) | O_NONBLOCK);
	return 0;
}

/* libfuse unmounts whatever is at the path, unless its descriptor polls as broken. After someone else's lazy
 * unmount, that may be a newer mount. */
static void break_descriptor(int device)
{
	int ends[2];

	if (pipe2(ends, O_CLOEXEC) < 0)
		return;
	dup3(ends[1], device, O_CLOEXEC);
	close(ends[0]);
	close(ends[1]);
}

void kernel_mount_close(struct kernel_mount *mount)
{
	if (mount->device_number && device_number_at(mount->mount_point) != mount->device_number)
		break_descriptor(mount->fuse_fd);
	fuse_session_unmount(mount->session);
	fuse_session_destroy(mount->session);
	connection_abort(mount->abort_fd);
	if (mount->abort_fd >= 0)
		close(mount->abort_fd);
	free(mount->mount_point);
}
