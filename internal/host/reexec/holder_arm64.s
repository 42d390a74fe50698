#include "textflag.h"

#define SYS_read	63
#define SYS_exit	93
#define SYS_clone	220
#define SYS_close_range	436
#define CLONE_VM	0x100
#define SIGCHLD	17

// func cloneHolder(pipe int) (pid int)
TEXT ·cloneHolder(SB), NOSPLIT|NOFRAME, $0-16
	MOVD	pipe+0(FP), R9
	MOVD	$(CLONE_VM|SIGCHLD), R0
	MOVD	$0, R1
	MOVD	$0, R2
	MOVD	$0, R3
	MOVD	$0, R4
	MOVD	$SYS_clone, R8
	SVC
	CBZ	R0, child
	MOVD	R0, pid+8(FP)
	RET

child:
	// If it kept the pipe's other end it would wait for ever, so it exits at any failure.
	SUB	$1, R9, R1
	MOVD	$SYS_close_range, R8
	SVC
	CBNZ	R0, exit
	ADD	$1, R9, R0
	MOVD	$-1, R1
	SVC
	CBNZ	R0, exit

	// Nothing is written to the pipe any more, so the read needs no buffer.
	MOVD	R9, R0
	MOVD	$0, R1
	MOVD	$1, R2
	MOVD	$SYS_read, R8
	SVC

exit:
	MOVD	$0, R0
	MOVD	$SYS_exit, R8
	SVC
	JMP	exit
